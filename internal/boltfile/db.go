package boltfile

import (
	"sync"

	"go.etcd.io/bbolt"
)

// DB is an open file. When bbolt panics on damage it may keep its locks for good, so each call into it has a
// goroutine of its own, and nobody waits for that once the file is abandoned.
type DB struct {
	bolt       *bbolt.DB
	abandoning sync.Once
	abandoned  chan struct{}
}

// Abandon ends the use of a file after ErrDamaged. The first call runs first before anyone can find it abandoned.
func (db *DB) Abandon(first func()) {
	db.abandoning.Do(func() {
		first()
		close(db.abandoned)
		_ = db.Close() // goes on in the background, if it can
	})
}

// Abandoned reports whether every use now gives ErrDamaged.
func (db *DB) Abandoned() bool {
	select {
	case <-db.abandoned:
		return true
	default:
		return false
	}
}

// View runs a transaction that reads.
func (db *DB) View(read func(*bbolt.Tx) error) error { return db.transact(db.bolt.View, read) }

// Update runs a transaction that writes, and returns once that is durable.
func (db *DB) Update(change func(*bbolt.Tx) error) error { return db.transact(db.bolt.Update, change) }

// Close waits for the transactions in progress, unless the file is abandoned.
func (db *DB) Close() error { return db.call(db.bolt.Close) }

func (db *DB) call(use func() error) error {
	done := make(chan error, 1)
	go func() { done <- guard(use) }()
	select {
	case err := <-done:
		return err
	case <-db.abandoned:
		return ErrDamaged
	}
}

// transact never lets use run on after it has returned.
func (db *DB) transact(run func(func(*bbolt.Tx) error) error, use func(*bbolt.Tx) error) error {
	if db.Abandoned() {
		return ErrDamaged
	}
	var turn sync.Mutex
	defer turn.Lock()
	return db.call(func() error {
		return run(func(tx *bbolt.Tx) error {
			if !turn.TryLock() {
				return ErrDamaged
			}
			defer turn.Unlock()
			return use(tx)
		})
	})
}
