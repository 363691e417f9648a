package disk

import (
	"bytes"
	"fmt"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/store/record"
)

// fewGroups is how many keys of groups are removed along with their record. Each lies on a page of its own, so more
// are left for later. Meanwhile they do no harm, as a purge checks each record that it finds.
const fewGroups = 4

func groupPrefix(group string) []byte {
	id := IDOf(group)
	return id[:]
}

func groupKey(group string, id ID) []byte { return append(groupPrefix(group), id[:]...) }

func (x *index) addGroups(id ID, groups []string) {
	cursor := x.tx.Bucket(groupsBucket).Cursor()
	for _, group := range groups {
		// A page that is fetched again after a purge may find its keys still there.
		key := groupKey(group, id)
		if found, _ := cursor.Seek(key); !bytes.Equal(found, key) {
			x.put(groupsBucket, key, []byte{})
		}
	}
}

// removeGroups spares the groups of the record that now has the id.
func (x *index) removeGroups(id ID, groups []string) {
	kept := map[string]bool{}
	if current := x.record(id); current != nil {
		for _, group := range current.Groups {
			kept[group] = true
		}
	}
	for _, group := range groups {
		if !kept[group] {
			x.delete(groupsBucket, groupKey(group, id))
		}
	}
}

// retire sees to the groups of a record that has been unlinked.
func (x *index) retire(id ID, r *record.Record, encoded []byte) {
	if len(r.Groups) <= fewGroups {
		x.removeGroups(id, r.Groups)
		return
	}
	bucket, err := x.tx.CreateBucketIfNotExists(retiredBucket)
	if x.fail(err); err == nil {
		bucket.FillPercent = 1               // keys only ever come at its end
		sequence, _ := bucket.NextSequence() // fails only where the put does
		x.put(retiredBucket, append(numbers(sequence), id[:]...), encoded)
	}
}

// clearRetired removes the keys that retired records have left, as far as the budget goes.
func (x *index) clearRetired(budget int64) {
	if x.tx.Bucket(retiredBucket) == nil {
		return
	}
	if x.bytes == 0 { // no record is left, so no key needs to be looked for
		x.fail(x.tx.DeleteBucket(retiredBucket))
		x.fail(x.tx.DeleteBucket(groupsBucket))
		_, err := x.tx.CreateBucket(groupsBucket)
		x.fail(err)
		return
	}
	for x.within(budget) {
		key, encoded := x.tx.Bucket(retiredBucket).Cursor().First()
		if key == nil {
			x.fail(x.tx.DeleteBucket(retiredBucket))
			return
		}
		r, err := decode(encoded)
		if x.err = err; err == nil {
			x.removeGroups(ID(key[8:]), r.Groups)
			x.delete(retiredBucket, key)
			x.written += int64(len(encoded)) // reading it takes time, even if all its keys stay
		}
	}
}

// evictOldest returns the record if it could be read. Its groups go at once, since it is their space that is wanted.
func (x *index) evictOldest() *record.Record {
	_, oldest := x.tx.Bucket(orderBucket).Cursor().First()
	if x.get(recordsBucket, oldest) == nil {
		x.err = fmt.Errorf("%w: its totals or its order of use are wrong", boltfile.ErrDamaged)
		return nil
	}
	id := ID(oldest)
	r, _ := x.unlink(id)
	if r != nil {
		x.removeGroups(id, r.Groups)
	}
	return r
}
