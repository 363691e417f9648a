//go:build !windows

package boltfile

import "os"

// OpenMovable opens a file that may be renamed or removed while it is open.
func OpenMovable(name string, flag int, mode os.FileMode) (*os.File, error) {
	return os.OpenFile(name, flag, mode)
}
