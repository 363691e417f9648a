package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"go.etcd.io/bbolt"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/store/record"
)

// indexDB runs transactions on the index, and replaces its file when that is damaged.
type indexDB struct {
	*notifier
	onOpen         func() // called before an index is opened
	file           atomic.Pointer[indexFile]
	bytes, entries atomic.Int64 // as of the last commit
}

// indexFile is an open index.
type indexFile struct {
	*boltfile.DB
	aside bool // it has been renamed; set before it is abandoned
}

type transaction func(*boltfile.DB, func(*bbolt.Tx) error) error

func (f *indexFile) transact(run transaction, use func(*index) error) error {
	return run(f.DB, func(tx *bbolt.Tx) error { return use(newIndex(tx)) })
}

func (d *indexDB) indexPath() string { return filepath.Join(d.dir, indexName) }

// openIndex sets a damaged index aside, and starts an empty one.
func (d *indexDB) openIndex() error {
	d.onOpen()
	err := d.tryIndex()
	if !errors.Is(err, boltfile.ErrDamaged) {
		return err
	}
	d.logDamage(err)
	if err := d.setAside(); err != nil {
		return err
	}
	return d.tryIndex()
}

func (d *indexDB) tryIndex() error {
	db, err := boltfile.Open(d.indexPath(), indexVersion, recordsBucket, urlsBucket, groupsBucket, filesBucket, usesBucket, orderBucket)
	if err != nil {
		return err
	}
	file := &indexFile{DB: db}
	err = file.transact((*boltfile.DB).View, func(x *index) error {
		d.publish(x)
		return nil
	})
	if err != nil {
		return errors.Join(err, file.Close())
	}
	d.file.Store(file)
	return nil
}

func (d *indexDB) logDamage(cause error) {
	d.log.Load().Error("the disk tier's index is damaged, so it is set aside and the tier starts empty",
		zap.String("set_aside_as", d.indexPath()+asideSuffix), zap.Error(cause))
}

func (d *indexDB) setAside() error {
	if err := os.Rename(d.indexPath(), d.indexPath()+asideSuffix); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// abandon ends the use of an index, and leaves it to the writer to start another. It renames the file before
// anyone can find it broken, because a purge that skips a broken index counts on that.
func (d *indexDB) abandon(file *indexFile, cause error) {
	file.Abandon(func() {
		d.logDamage(cause)
		file.aside = d.setAside() == nil
	})
	d.wakeWriter()
}

// replaceIndex is for the writer alone.
func (d *indexDB) replaceIndex(broken *indexFile) error {
	if !broken.aside {
		if err := d.setAside(); err != nil {
			return err
		}
		broken.aside = true
	}
	return d.openIndex()
}

func (d *indexDB) transact(run transaction, use func(*index) error) error {
	file := d.file.Load()
	err := file.transact(run, use)
	if errors.Is(err, boltfile.ErrDamaged) && !file.Abandoned() {
		d.abandon(file, err)
	}
	return err
}

func (d *indexDB) publish(x *index) {
	d.bytes.Store(x.bytes)
	d.entries.Store(x.entries)
}

func (d *indexDB) view(read func(*index) error) error { return d.transact((*boltfile.DB).View, read) }

func (d *indexDB) update(change func(*index) error) error {
	var after *index
	err := d.transact((*boltfile.DB).Update, func(x *index) error {
		after = x
		if err := change(x); err != nil {
			return err
		}
		x.put(boltfile.Meta, totalsKey, numbers(uint64(x.bytes), uint64(x.entries)))
		return x.err
	})
	if err == nil {
		d.publish(after)
	}
	return err
}

// indexed returns a record as it is written, or nil.
func (d *indexDB) indexed(id ID) (r *record.Record) {
	_ = d.view(func(x *index) (err error) { // without its index the tier holds nothing
		r, err = x.record(id)
		return err
	})
	return r
}
