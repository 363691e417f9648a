//go:build !linux

package send

func (*socket) sendBuffer() int { return 0 }

func (*socket) cork(bool) {}

func (*socket) limitUnsent(int) {}
