package disk

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"

	"go.etcd.io/bbolt"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/store/record"
)

// indexDB runs transactions on the index, and replaces its file when that is damaged or has too many free pages.
type indexDB struct {
	*notifier
	onOpen func() // called before an index is opened
	file   atomic.Pointer[indexFile]
	space  atomic.Pointer[space] // as of the last commit

	readers   atomic.Pointer[sync.RWMutex] // read-locked by the views begun since awaitReaders
	replacing sync.Mutex                   // keeps a copy from taking the place of an index that is being abandoned
}

// replacedSuffix marks, on Windows, an index that a compacted copy has just replaced.
const replacedSuffix = ".old"

// indexFile is an open index.
type indexFile struct {
	*boltfile.DB
	aside  bool        // it has been renamed; set before it is abandoned
	copied atomic.Bool // a compacted copy has taken its place
}

type transaction func(*boltfile.DB, func(*bbolt.Tx) error) error

func (f *indexFile) transact(run transaction, use func(*index) error) error {
	return run(f.DB, func(tx *bbolt.Tx) error {
		x := newIndex(tx)
		if err := use(x); err != nil {
			return err
		}
		return x.err
	})
}

// measure needs the file to have no writer.
func (f *indexFile) measure() (*space, error) {
	s := new(space)
	total, free, err := f.Space()
	if err != nil {
		return nil, err
	}
	s.pages, s.free = total-free, free
	return s, f.transact((*boltfile.DB).View, func(x *index) error {
		s.entries, s.bodies, s.empty, s.retired = x.entries, x.bytes-x.heads, x.bytes == 0, x.tx.Bucket(retiredBucket) != nil
		return nil
	})
}

func openIndexFile(path string) (*indexFile, error) {
	db, err := boltfile.Open(path, indexVersion, recordsBucket, urlsBucket, groupsBucket, filesBucket, usesBucket, orderBucket)
	return &indexFile{DB: db}, err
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
	file, err := openIndexFile(d.indexPath())
	if err != nil {
		return err
	}
	space, err := file.measure()
	if err != nil {
		return errors.Join(err, file.Close())
	}
	d.space.Store(space)
	d.file.Store(file)
	return nil
}

// compact replaces the index with a copy, as a bbolt file never shrinks. Nothing may be written meanwhile.
func (d *indexDB) compact(ctx context.Context) error {
	old, path := d.file.Load(), d.indexPath()+copySuffix
	defer func() { _ = os.Remove(path) }()
	file, err := openIndexFile(path)
	if err != nil {
		return err
	}
	var space *space
	if err = old.CopyTo(ctx, file.DB); err == nil {
		space, err = file.measure()
	}
	if err == nil {
		err = d.adopt(old, file, path)
	}
	if err != nil {
		file.Abandon(func() {})
		return err
	}
	d.space.Store(space)
	// A purge that is written to the copy is durable only once its name is.
	if err := syncFolder(d.dir); err != nil {
		d.abandon(file, err)
	}
	defer func() { _ = os.Remove(d.indexPath() + replacedSuffix) }()
	return old.Close()
}

func (d *indexDB) adopt(old, file *indexFile, path string) error {
	d.replacing.Lock()
	defer d.replacing.Unlock()
	if old.Abandoned() {
		return boltfile.ErrDamaged
	}
	if err := replaceMapped(path, d.indexPath()); err != nil {
		return err
	}
	d.file.Store(file)
	old.copied.Store(true)
	return nil
}

// replaceMapped renames a file over one that is mapped into memory. Windows lets such a file be moved, and not
// replaced. A crash between its two steps leaves no index, so the tier starts empty.
func replaceMapped(from, to string) error {
	if runtime.GOOS != "windows" {
		return os.Rename(from, to)
	}
	if err := os.Rename(to, to+replacedSuffix); err != nil {
		return err
	}
	if err := os.Rename(from, to); err != nil {
		return errors.Join(err, os.Rename(to+replacedSuffix, to))
	}
	return nil
}

// syncFolder passes on a system that cannot sync a folder.
func syncFolder(path string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = folder.Close() }()
	if err := folder.Sync(); !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, syscall.EINVAL) {
		return err
	}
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
	d.replacing.Lock()
	defer d.replacing.Unlock()
	if file.copied.Load() {
		return
	}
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
	if err != nil && file.copied.Load() { // it was closed under this reader
		return d.transact(run, use)
	}
	return err
}

func (d *indexDB) view(read func(*index) error) error {
	readers := d.readers.Load()
	for !readers.TryRLock() {
		readers = d.readers.Load()
	}
	defer readers.RUnlock()
	return d.transact((*boltfile.DB).View, read)
}

// awaitReaders waits for the views in progress, and holds up no new one. bbolt cannot reuse a page that a view
// may see, so each commit that overtook a slow one would grow the file for good.
func (d *indexDB) awaitReaders() { d.readers.Swap(new(sync.RWMutex)).Lock() }

func (d *indexDB) update(change func(*index) error) error {
	var changed int64
	err := d.transact((*boltfile.DB).Update, func(x *index) error {
		if !x.headsKnown {
			x.countHeads()
		}
		err := change(x)
		x.putTotals()
		changed = x.changed()
		return err
	})
	if err != nil {
		return err
	}
	if space, err := d.file.Load().measure(); err == nil { // if not, the next transaction fails too
		space.reserve = min(space.free, max(changed, d.space.Load().reserve/16*15))
		d.space.Store(space)
	}
	return nil
}

// indexed returns a record as it is written, or nil.
func (d *indexDB) indexed(id ID) (r *record.Record) {
	_ = d.view(func(x *index) error { // without its index the tier holds nothing
		r = x.record(id)
		return nil
	})
	return r
}

// hasFile reports whether a written record has the file.
func (d *indexDB) hasFile(name string) (has bool) {
	_ = d.view(func(x *index) error { // without its index the tier holds nothing
		has = x.get(filesBucket, []byte(name)) != nil
		return nil
	})
	return has
}
