package boltfile

import (
	"os"
	"path/filepath"
)

// OpenMovable opens a file that may be renamed or removed while it is open. On Windows, only a Root asks for that.
func OpenMovable(name string, flag int, mode os.FileMode) (*os.File, error) {
	folder, err := os.OpenRoot(filepath.Dir(name))
	if err != nil {
		return nil, err
	}
	defer func() { _ = folder.Close() }()
	return folder.OpenFile(filepath.Base(name), flag, mode)
}
