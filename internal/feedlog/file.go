package feedlog

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"

	"github.com/corral/corral/internal/boltfile"
)

// fileVersion is the format that docs/formats.md describes.
const fileVersion = 1

var (
	eventsBucket = []byte("events")
	idKey        = []byte("id")
)

// File is a Log in a bbolt file.
type File struct {
	Bell
	db *boltfile.DB
	id string
}

// Open opens or creates the log at path.
func Open(path string) (*File, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	db, err := boltfile.Open(path, fileVersion, eventsBucket)
	if err != nil {
		return nil, err
	}
	f := &File{db: db}
	err = f.update(func(events *bbolt.Bucket) error {
		meta := events.Tx().Bucket(boltfile.Meta)
		if f.id = string(meta.Get(idKey)); f.id != "" {
			return nil
		}
		f.id = rand.Text()[:12]
		return meta.Put(idKey, []byte(f.id))
	})
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return f, nil
}

// Close waits for the calls in progress.
func (f *File) Close() error { return f.db.Close() }

func (f *File) update(change func(events *bbolt.Bucket) error) error {
	return f.checked(f.db.Update(func(tx *bbolt.Tx) error { return change(tx.Bucket(eventsBucket)) }))
}

func (f *File) view(read func(events *bbolt.Bucket)) error {
	return f.checked(f.db.View(func(tx *bbolt.Tx) error {
		read(tx.Bucket(eventsBucket))
		return nil
	}))
}

// checked makes every later call on a damaged file fail at once. The file stays, as its events may be recovered.
func (f *File) checked(err error) error {
	if errors.Is(err, boltfile.ErrDamaged) {
		f.db.Abandon(func() {})
	}
	return err
}

func numberKey(number uint64) []byte { return binary.BigEndian.AppendUint64(nil, number) }

func decode(key, value []byte) Event { return Decode(binary.BigEndian.Uint64(key), value) }

// Append implements Log.
func (f *File) Append(_ context.Context, uris []string, now time.Time) error {
	defer f.Ring()
	return f.update(func(events *bbolt.Bucket) error {
		extent := f.extent(events)
		if !extent.HasRoom(len(uris)) {
			return ErrFull
		}
		events.FillPercent = 1
		for _, uri := range uris {
			extent.Last++
			if err := events.Put(numberKey(extent.Last), Encode(now, uri)); err != nil {
				return err
			}
		}
		return events.SetSequence(extent.Last)
	})
}

func (f *File) extent(events *bbolt.Bucket) Extent {
	extent := Extent{ID: f.id, First: events.Sequence() + 1, Last: events.Sequence()}
	if key, value := events.Cursor().First(); key != nil {
		oldest := decode(key, value)
		extent.First, extent.Oldest = oldest.Number, oldest.Time
	}
	return extent
}

// Extent implements Log.
func (f *File) Extent(context.Context) (extent Extent, err error) {
	err = f.view(func(events *bbolt.Bucket) { extent = f.extent(events) })
	return extent, err
}

// Read implements Log.
func (f *File) Read(_ context.Context, _ Extent, first, last uint64) (found []Event, err error) {
	err = f.view(func(events *bbolt.Bucket) {
		cursor := events.Cursor()
		for key, value := cursor.Seek(numberKey(first)); key != nil && binary.BigEndian.Uint64(key) <= last; key, value = cursor.Next() {
			found = append(found, decode(key, value))
		}
	})
	return found, err
}

// Trim implements Log. It drops a bounded number at a time, so that a publication never waits long.
func (f *File) Trim(_ context.Context, before time.Time) error {
	const batch = 50_000
	return f.update(func(events *bbolt.Bucket) error {
		first := f.extent(events).First
		for number := first; number < first+batch; number++ {
			key := numberKey(number)
			if value := events.Get(key); value == nil || !decode(key, value).Time.Before(before) {
				break
			}
			if err := events.Delete(key); err != nil {
				return err
			}
		}
		return nil
	})
}

var _ Log = (*File)(nil)
