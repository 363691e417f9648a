package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"go.etcd.io/bbolt"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/boltfile"
)

// indexFile is an open index.
type indexFile struct {
	*boltfile.DB
	aside bool // it has been renamed; set before it is abandoned
}

type transaction func(*boltfile.DB, func(*bbolt.Tx) error) error

func (f *indexFile) transact(run transaction, use func(*index) error) error {
	return run(f.DB, func(tx *bbolt.Tx) error { return use(newIndex(tx)) })
}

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
	file := &indexFile{DB: db}
	err = file.transact((*boltfile.DB).View, func(x *index) error {
		s.publish(x)
		return nil
	})
	if err != nil {
		return errors.Join(err, file.Close())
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
	file.Abandon(func() {
		s.logDamage(cause)
		file.aside = s.setAside() == nil
	})
	s.nudge()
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

func (s *Store) transact(run transaction, use func(*index) error) error {
	file := s.file.Load()
	err := file.transact(run, use)
	if errors.Is(err, boltfile.ErrDamaged) && !file.Abandoned() {
		s.abandon(file, err)
	}
	return err
}
