//go:build !linux

package main

import (
	"errors"
	"syscall"
)

func narrowSocket(_, _ string, _ syscall.RawConn) error {
	return errors.New("stalled readers are measured only on Linux")
}
