package memfile

import (
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

const fileName = "corral-body"

func create(body []byte) (*os.File, error) {
	fd, err := unix.MemfdCreate(fileName, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), fileName)
	// Without /proc the copy could never be lent.
	trial, err := reopen(file)
	if err == nil {
		_ = trial.Close()
		_, err = file.Write(body)
	}
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}

// reopen gives the file an offset of its own, which dup would not.
func reopen(file *os.File) (*os.File, error) {
	return os.Open("/proc/self/fd/" + strconv.Itoa(int(file.Fd())))
}
