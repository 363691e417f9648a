package disk

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"

	"go.etcd.io/bbolt"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/store/record"
)

const (
	indexVersion = 1
	indexName    = "corral-index.db"
	asideSuffix  = ".damaged"
	copySuffix   = ".new"

	// indexOverhead is part of the format: the totals count it for each record.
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
	retiredBucket = []byte("retired") // may be absent

	headsKey  = []byte("heads")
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
	heads          int64 // the part of bytes that is not in files
	headsKnown     bool
	written        int64    // in keys and values
	released       []string // files whose records it has removed
	err            error
}

func newIndex(tx *bbolt.Tx) *index {
	x := &index{tx: tx}
	if totals := x.get(boltfile.Meta, totalsKey); totals != nil {
		x.bytes, x.entries = int64(binary.BigEndian.Uint64(totals)), int64(binary.BigEndian.Uint64(totals[8:]))
	}
	// A release that does not count heads leaves them out of step with the totals.
	if heads := x.get(boltfile.Meta, headsKey); len(heads) == 24 && bytes.Equal(heads[8:], x.totals()) {
		x.heads, x.headsKnown = int64(binary.BigEndian.Uint64(heads)), true
	}
	return x
}

func (x *index) totals() []byte { return numbers(uint64(x.bytes), uint64(x.entries)) }

func (x *index) countHeads() {
	cursor := x.tx.Bucket(recordsBucket).Cursor()
	for id, encoded := cursor.First(); id != nil; id, encoded = cursor.Next() {
		x.heads += int64(len(encoded)) + indexOverhead
	}
}

func (x *index) putTotals() {
	x.put(boltfile.Meta, totalsKey, x.totals())
	x.put(boltfile.Meta, headsKey, append(numbers(uint64(x.heads)), x.totals()...))
}

// changed is what the commit will hold in memory and write to free pages. bbolt copies each page that it changes.
func (x *index) changed() int64 {
	stats := x.tx.Stats()
	return stats.GetNodeCount()*int64(x.tx.DB().Info().PageSize) + x.written
}

// within reports whether the transaction may take another record.
func (x *index) within(budget int64) bool { return x.err == nil && x.changed() < budget }

func blocks(size int64) int64 { return (size + fileBlock - 1) / fileBlock * fileBlock }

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
		x.written += int64(len(key) + len(value) + boltfile.KeyOverhead)
	}
}

func (x *index) delete(bucket, key []byte) {
	if x.err == nil {
		x.fail(x.tx.Bucket(bucket).Delete(key))
	}
}

func decode(encoded []byte) (*record.Record, error) {
	if encoded == nil {
		return nil, nil
	}
	r, err := record.Decode(encoded)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", boltfile.ErrDamaged, err)
	}
	return r, nil
}

// record returns nil if there is none, or if it is damaged, which fails the transaction.
func (x *index) record(id ID) *record.Record {
	r, err := decode(x.get(recordsBucket, id[:]))
	if err != nil {
		x.err = err
	}
	return r
}

func urlPrefix(locator string) []byte { return []byte(locator[:min(len(locator), maxIndexedURL)]) }

func urlKey(locator string, id ID) []byte { return append(append(urlPrefix(locator), 0), id[:]...) }

// eachID visits the records whose key in a bucket starts with the prefix.
func (x *index) eachID(bucket, prefix []byte, visit func(ID)) {
	cursor := x.tx.Bucket(bucket).Cursor()
	for key, _ := cursor.Seek(prefix); key != nil && bytes.HasPrefix(key, prefix); key, _ = cursor.Next() {
		visit(ID(key[len(key)-len(ID{}):]))
	}
}

func (x *index) count(r *record.Record, encoded []byte, sign int64) {
	head := int64(len(encoded)) + indexOverhead
	x.heads += sign * head
	x.bytes += sign * (head + blocks(r.Size))
	if r.Status != 0 {
		x.entries += sign
	}
}

// replace puts a record, or with nil nothing, in the place of the one that is there.
func (x *index) replace(id ID, r *record.Record) {
	old, encoded := x.unlink(id)
	// A revalidation or a soft purge leaves the keys of its groups alone.
	sameGroups := old != nil && r != nil && slices.Equal(old.Groups, r.Groups)
	if old != nil && !sameGroups {
		x.retire(id, old, encoded)
	}
	if r != nil {
		x.link(id, r)
	}
	if r != nil && !sameGroups {
		x.addGroups(id, r.Groups)
	}
}

// link adds a record with all its keys but those of its groups.
func (x *index) link(id ID, r *record.Record) {
	if r.File != "" {
		// A 304 with another Vary hands the file to another key. Left there, the first would outlive it.
		if owner := x.get(filesBucket, []byte(r.File)); owner != nil {
			x.replace(ID(owner), nil)
		}
		x.put(filesBucket, []byte(r.File), id[:])
	}
	encoded := r.Encode()
	x.put(recordsBucket, id[:], encoded)
	for _, locator := range r.Locators {
		x.put(urlsBucket, urlKey(locator, id), []byte{})
	}
	x.count(r, encoded, 1)
	x.touch(id)
}

// unlink undoes link, and returns the record if there was one.
func (x *index) unlink(id ID) (r *record.Record, encoded []byte) {
	r = x.record(id)
	if r == nil {
		return nil, nil
	}
	encoded = x.get(recordsBucket, id[:])
	x.count(r, encoded, -1)
	x.delete(recordsBucket, id[:])
	for _, locator := range r.Locators {
		x.delete(urlsBucket, urlKey(locator, id))
	}
	// An earlier release let two records share a file.
	if r.File != "" && bytes.Equal(x.get(filesBucket, []byte(r.File)), id[:]) {
		x.delete(filesBucket, []byte(r.File))
		x.released = append(x.released, r.File)
	}
	x.forgetUse(id)
	return r, encoded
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
