package send

import "golang.org/x/sys/unix"

// sendBuffer returns the size that the kernel has so far given the send buffer, or 0.
func (s *socket) sendBuffer() (size int) {
	s.control(func(fd uintptr) { size, _ = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUF) })
	return size
}

// cork holds back packets that are not full.
func (s *socket) cork(on bool) {
	value := 0
	if on {
		value = 1
	}
	s.set(unix.TCP_CORK, value)
}

// limitUnsent blocks a writer while that many bytes wait to be sent. With 0 the system's own limit holds.
func (s *socket) limitUnsent(bytes int) { s.set(unix.TCP_NOTSENT_LOWAT, bytes) }

func (s *socket) set(option, value int) {
	s.control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, option, value) })
}

// control drops errors: the write that follows will meet them too.
func (s *socket) control(use func(fd uintptr)) {
	if raw, err := s.conn.SyscallConn(); err == nil {
		_ = raw.Control(use)
	}
}
