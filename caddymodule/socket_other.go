//go:build !linux

package caddymodule

func (*socket) sendBuffer() int { return 0 }

func (*socket) cork(bool) {}

func (*socket) limitUnsent(int) {}
