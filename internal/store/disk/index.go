package disk

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"fmt"

	"go.etcd.io/bbolt"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/store/record"
)

const (
	indexVersion = 1
	indexName    = "corral-index.db"
	asideSuffix  = ".damaged"

	// What a record costs beyond its own bytes: its places in the index, and its file's last block.
	indexOverhead = 256
	fileBlock     = 4 << 10
	// maxIndexedURL is within bbolt's limit on keys. A longer URL is found by its start.
	maxIndexedURL = 2 << 10
)

var (
	recordsBucket = []byte("records")
	urlsBucket    = []byte("urls")
	groupsBucket  = []byte("groups")
	filesBucket   = []byte("files")
	usesBucket    = []byte("uses")
	orderBucket   = []byte("order")

	totalsKey = []byte("totals")
	noteKey   = []byte("note")
)

func randomHex(n int) string {
	random := make([]byte, n)
	_, _ = rand.Read(random) // never fails
	return hex.EncodeToString(random)
}

// index is a transaction. It keeps its first error, so that a run of writes needs one check.
type index struct {
	tx             *bbolt.Tx
	bytes, entries int64
	released       []string // files whose records it has removed
	err            error
}

func newIndex(tx *bbolt.Tx) *index {
	x := &index{tx: tx}
	if totals := x.get(boltfile.Meta, totalsKey); totals != nil {
		x.bytes, x.entries = int64(binary.BigEndian.Uint64(totals)), int64(binary.BigEndian.Uint64(totals[8:]))
	}
	return x
}

func numbers(values ...uint64) (encoded []byte) {
	for _, value := range values {
		encoded = binary.BigEndian.AppendUint64(encoded, value)
	}
	return encoded
}

func (x *index) get(bucket, key []byte) []byte { return x.tx.Bucket(bucket).Get(key) }

// fail takes any error for damage, as nothing is written to the file before the commit.
func (x *index) fail(err error) {
	if err != nil {
		x.err = fmt.Errorf("%w: %w", boltfile.ErrDamaged, err)
	}
}

func (x *index) put(bucket, key, value []byte) {
	if x.err == nil {
		x.fail(x.tx.Bucket(bucket).Put(key, value))
	}
}

func (x *index) delete(bucket, key []byte) {
	if x.err == nil {
		x.fail(x.tx.Bucket(bucket).Delete(key))
	}
}

func (x *index) record(id ID) (*record.Record, error) {
	value := x.get(recordsBucket, id[:])
	if value == nil {
		return nil, nil
	}
	r, err := record.Decode(value)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", boltfile.ErrDamaged, err)
	}
	return r, nil
}

func urlPrefix(locator string) []byte { return []byte(locator[:min(len(locator), maxIndexedURL)]) }

func groupPrefix(group string) []byte {
	id := IDOf(group)
	return id[:]
}

// eachName visits the keys by which invalidations find a record.
func eachName(id ID, r *record.Record, visit func(bucket, key []byte)) {
	for _, locator := range r.Locators {
		visit(urlsBucket, append(append(urlPrefix(locator), 0), id[:]...))
	}
	for _, group := range r.Groups {
		visit(groupsBucket, append(groupPrefix(group), id[:]...))
	}
}

// eachID visits the records whose key in a bucket starts with the prefix.
func (x *index) eachID(bucket, prefix []byte, visit func(ID)) {
	cursor := x.tx.Bucket(bucket).Cursor()
	for key, _ := cursor.Seek(prefix); key != nil && bytes.HasPrefix(key, prefix); key, _ = cursor.Next() {
		visit(ID(key[len(key)-len(ID{}):]))
	}
}

func (x *index) count(r *record.Record, encoded []byte, sign int64) {
	x.bytes += sign * (int64(len(encoded)) + indexOverhead + (r.Size+fileBlock-1)/fileBlock*fileBlock)
	if r.Status != 0 {
		x.entries += sign
	}
}

func (x *index) add(id ID, r *record.Record) {
	encoded := r.Encode()
	x.put(recordsBucket, id[:], encoded)
	eachName(id, r, func(bucket, key []byte) { x.put(bucket, key, []byte{}) })
	if r.File != "" {
		x.put(filesBucket, []byte(r.File), id[:])
	}
	x.count(r, encoded, 1)
	x.touch(id)
}

// remove reports whether the record was a response.
func (x *index) remove(id ID) bool {
	r, err := x.record(id)
	if err != nil {
		x.err = err
	}
	if r == nil {
		return false
	}
	x.count(r, x.get(recordsBucket, id[:]), -1)
	x.delete(recordsBucket, id[:])
	eachName(id, r, x.delete)
	// A 304 with another Vary hands the file to another key.
	if r.File != "" && bytes.Equal(x.get(filesBucket, []byte(r.File)), id[:]) {
		x.delete(filesBucket, []byte(r.File))
		x.released = append(x.released, r.File)
	}
	x.forgetUse(id)
	return r.Status != 0
}

func (x *index) forgetUse(id ID) {
	if use := x.get(usesBucket, id[:]); use != nil {
		x.delete(orderBucket, use)
		x.delete(usesBucket, id[:])
	}
}

// touch makes a record the last to be evicted.
func (x *index) touch(id ID) {
	if x.get(recordsBucket, id[:]) == nil {
		return
	}
	x.forgetUse(id)
	sequence, _ := x.tx.Bucket(orderBucket).NextSequence() // fails only where the puts do
	x.put(orderBucket, numbers(sequence), id[:])
	x.put(usesBucket, id[:], numbers(sequence))
}
