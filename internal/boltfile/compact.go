package boltfile

import (
	"context"

	"go.etcd.io/bbolt"
)

const (
	// copyStep bounds the memory of one transaction of a copy.
	copyStep = 1 << 20
	// KeyOverhead is the memory that a transaction holds for a key, beyond its bytes and its value's.
	KeyOverhead = 64
)

// Space returns the bytes of the pages that the file has ever used, and of those among them that are free.
func (db *DB) Space() (total, free int64, err error) {
	err = db.View(func(tx *bbolt.Tx) error {
		stats := db.bolt.Stats()
		total, free = tx.Size(), int64(stats.FreePageN+stats.PendingPageN)*int64(db.bolt.Info().PageSize)
		return nil
	})
	return total, free, err
}

// CopyTo fills a new file with the same keys and no free pages, and syncs it. Buckets must not be nested.
func (db *DB) CopyTo(ctx context.Context, to *DB) error {
	to.bolt.NoSync = true
	defer func() { to.bolt.NoSync = false }()
	err := db.View(func(tx *bbolt.Tx) error {
		return tx.ForEach(func(name []byte, from *bbolt.Bucket) error { return copyBucket(ctx, to, name, from) })
	})
	if err != nil {
		return err
	}
	return to.bolt.Sync()
}

func copyBucket(ctx context.Context, to *DB, name []byte, from *bbolt.Bucket) error {
	cursor := from.Cursor()
	key, value := cursor.First()
	step := func(tx *bbolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists(name)
		if err != nil {
			return err
		}
		bucket.FillPercent = 0.8 // full pages would all split at their next key
		for size := 0; key != nil && size < copyStep; key, value = cursor.Next() {
			if err := bucket.Put(key, value); err != nil {
				return err
			}
			size += len(key) + len(value) + KeyOverhead
		}
		return bucket.SetSequence(from.Sequence())
	}
	for ctx.Err() == nil {
		if err := to.Update(step); err != nil || key == nil {
			return err
		}
	}
	return ctx.Err()
}
