//go:build !linux

package memfile

import (
	"errors"
	"os"
)

func create([]byte) (*os.File, error) { return nil, errors.ErrUnsupported }

func reopen(*os.File) (*os.File, error) { return nil, errors.ErrUnsupported }
