// Package boltfile opens bbolt files that carry a format version, and survives damaged ones.
package boltfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	// lockWait lets a process that is just exiting let go of the file.
	lockWait = time.Second
	growth   = 128 << 10
)

// Why a file cannot be used.
var (
	ErrLocked  = errors.New("another process has it open")
	ErrNewer   = errors.New("a newer release wrote it")
	ErrDamaged = errors.New("it is damaged")
)

// Meta is the bucket that holds the version. A format may keep its own keys there too.
var Meta = []byte("meta")

var versionKey = []byte("version")

// Open opens or creates the file, with the given buckets. Versions count from 1.
func Open(path string, version byte, buckets ...[]byte) (*DB, error) {
	var db *bbolt.DB
	var file *os.File
	err := guard(func() (err error) {
		db, err = bbolt.Open(path, 0o600, &bbolt.Options{
			Timeout: lockWait, FreelistType: bbolt.FreelistMapType, InitialMmapSize: addressSpace(),
			OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
				file, err = OpenMovable(name, flag, mode)
				return file, err
			},
		})
		if err != nil {
			return classify(err)
		}
		if replaced(file, path) {
			return ErrLocked
		}
		db.AllocSize = growth
		return prepare(db, version, buckets)
	})
	switch {
	case err == nil:
		return &DB{bolt: db, abandoned: make(chan struct{})}, nil
	case db != nil:
		_ = guard(db.Close)
	case file != nil:
		_ = file.Close() // bbolt leaves it open if it panics
	}
	return nil, fmt.Errorf("cannot open %s: %w", path, err)
}

// replaced reports whether the lock came free only because its holder has moved on to a compacted copy.
func replaced(file *os.File, path string) bool {
	opened, openedErr := file.Stat()
	current, err := os.Stat(path)
	return openedErr == nil && err == nil && !os.SameFile(opened, current)
}

// addressSpace is mapped ahead, as readers wait while a map grows. Windows would make the file that large.
func addressSpace() int {
	if runtime.GOOS == "windows" || strconv.IntSize < 64 {
		return 0
	}
	return 1 << 30
}

func classify(err error) error {
	var pathErr *fs.PathError
	var systemErr syscall.Errno
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return ErrLocked
	case errors.As(err, &pathErr), errors.As(err, &systemErr):
		return err
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

// prepare writes only to a new file, so that an existing one opens on a full disk too.
func prepare(db *bbolt.DB, version byte, buckets [][]byte) error {
	empty := false
	err := db.View(func(tx *bbolt.Tx) error {
		if first, _ := tx.Cursor().First(); first == nil {
			empty = true
			return nil
		}
		found := tx.Bucket(Meta).Get(versionKey)
		if found[0] > version {
			return fmt.Errorf("%w: its format is %d, and this release reads %d", ErrNewer, found[0], version)
		}
		for _, name := range buckets {
			if tx.Bucket(name) == nil {
				return fmt.Errorf("%w: it has no bucket %s", ErrDamaged, name)
			}
		}
		return nil
	})
	if err != nil || !empty {
		return err
	}
	return db.Update(func(tx *bbolt.Tx) error {
		for _, name := range append(buckets, Meta) {
			if _, err := tx.CreateBucket(name); err != nil {
				return err
			}
		}
		return tx.Bucket(Meta).Put(versionKey, []byte{version})
	})
}

// guard runs a use of a file. bbolt panics, or faults in its memory map, on damage; that becomes ErrDamaged.
func guard(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, cause)
		}
	}()
	return use()
}
