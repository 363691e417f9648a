package main

import (
	"errors"
	"syscall"
)

// narrowSocket gives a connection a small receive buffer and Ethernet's segments. With loopback's own,
// the server's send buffer starts at megabytes, and the kernel would hold the bodies in Caddy's place.
func narrowSocket(_, _ string, conn syscall.RawConn) error {
	var refused error
	err := conn.Control(func(fd uintptr) {
		refused = errors.Join(
			syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 16<<10),
			syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, 1460))
	})
	return errors.Join(err, refused)
}
