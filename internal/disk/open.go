package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"go.etcd.io/bbolt"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/boltfile"
)

// indexFile is an open index. When bbolt panics on damage it may keep its locks for good, so each call into it
// has a goroutine of its own, and nobody waits for that once the file is known to be broken.
type indexFile struct {
	db       *bbolt.DB
	breaking sync.Once
	broken   chan struct{}
	aside    bool // it has been renamed; set before broken is closed
}

func (f *indexFile) isBroken() bool {
	select {
	case <-f.broken:
		return true
	default:
		return false
	}
}

func (f *indexFile) call(use func() error) error {
	done := make(chan error, 1)
	go func() { done <- boltfile.Guard(use) }()
	select {
	case err := <-done:
		return err
	case <-f.broken:
		return boltfile.ErrDamaged
	}
}

// transact never lets use run on after it has returned.
func (f *indexFile) transact(run func(*bbolt.DB, func(*bbolt.Tx) error) error, use func(*index) error) error {
	if f.isBroken() {
		return boltfile.ErrDamaged
	}
	var turn sync.Mutex
	defer turn.Lock()
	return f.call(func() error {
		return run(f.db, func(tx *bbolt.Tx) error {
			if !turn.TryLock() {
				return boltfile.ErrDamaged
			}
			defer turn.Unlock()
			return use(newIndex(tx))
		})
	})
}

func (f *indexFile) close() error { return f.call(f.db.Close) }

func (s *Store) indexPath() string { return filepath.Join(s.dir, indexName) }

// openIndex sets a damaged index aside, and starts an empty one.
func (s *Store) openIndex() error {
	s.run.Store(new(randomHex(8)))
	err := s.tryIndex()
	if !errors.Is(err, boltfile.ErrDamaged) {
		return err
	}
	s.logDamage(err)
	if err := s.setAside(); err != nil {
		return err
	}
	return s.tryIndex()
}

func (s *Store) tryIndex() error {
	db, err := boltfile.Open(s.indexPath(), indexVersion, recordsBucket, urlsBucket, groupsBucket, filesBucket, usesBucket, orderBucket)
	if err != nil {
		return err
	}
	file := &indexFile{db: db, broken: make(chan struct{})}
	err = file.transact((*bbolt.DB).View, func(x *index) error {
		s.publish(x)
		return nil
	})
	if err != nil {
		return errors.Join(err, file.close())
	}
	s.file.Store(file)
	return nil
}

func (s *Store) logDamage(cause error) {
	s.log.Load().Error("the disk tier's index is damaged, so it is set aside and the tier starts empty",
		zap.String("set_aside_as", s.indexPath()+asideSuffix), zap.Error(cause))
}

func (s *Store) setAside() error {
	if err := os.Rename(s.indexPath(), s.indexPath()+asideSuffix); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// abandon ends the use of an index, and leaves it to the writer to start another. It renames the file before
// anyone can find it broken, because a purge that skips a broken index counts on that.
func (s *Store) abandon(file *indexFile, cause error) {
	file.breaking.Do(func() {
		s.logDamage(cause)
		file.aside = s.setAside() == nil
		close(file.broken)
		_ = file.close() // goes on in the background, if it can
		s.nudge()
	})
}

// replaceIndex is for the writer alone.
func (s *Store) replaceIndex(broken *indexFile) error {
	if !broken.aside {
		if err := s.setAside(); err != nil {
			return err
		}
		broken.aside = true
	}
	return s.openIndex()
}

func (s *Store) transact(run func(*bbolt.DB, func(*bbolt.Tx) error) error, use func(*index) error) error {
	file := s.file.Load()
	err := file.transact(run, use)
	if errors.Is(err, boltfile.ErrDamaged) {
		s.abandon(file, err)
	}
	return err
}
