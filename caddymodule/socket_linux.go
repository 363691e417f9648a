package caddymodule

import "syscall"

// sendBuffer returns the size that the kernel has so far given the send buffer, or 0.
func (s *socket) sendBuffer() (size int) {
	s.control(func(fd uintptr) { size, _ = syscall.GetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_SNDBUF) })
	return size
}

// cork holds back packets that are not full.
func (s *socket) cork(on bool) {
	s.control(func(fd uintptr) {
		_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_CORK, int(oneIf(on)))
	})
}

// control drops errors: the write that follows will meet them too.
func (s *socket) control(use func(fd uintptr)) {
	if raw, err := s.conn.SyscallConn(); err == nil {
		_ = raw.Control(use)
	}
}
