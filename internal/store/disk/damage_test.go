package disk

import (
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/store/record"
)

// renewal is the record of a 304, which has the same file.
func renewal(r *record.Record) *record.Record {
	next := *r
	next.Asked = r.Asked.Add(time.Second)
	return &next
}

// read does what a request does that has a record and no bytes, and reports whether it got the body.
func read(s *Store, r *record.Record) bool {
	_, err := s.BodyOf(r).Bytes()
	if err != nil {
		s.DropDamaged(r.Key, r.Asked, r.Locators[0], err)
	}
	return err == nil
}

// evictRecord takes the first step of an eviction. The files that it returns are for removeUnused.
func evictRecord(t *testing.T, s *Store) (released []string) {
	t.Helper()
	must(t, s.update(func(x *index) error {
		x.evictOldest()
		released = x.released
		return nil
	}))
	return released
}

func TestHealthyTierCountsNoDamage(t *testing.T) {
	for name, interleave := range map[string]func(t *testing.T, s *Store, r *record.Record){
		"a 304 comes after the eviction": func(t *testing.T, s *Store, r *record.Record) {
			s.removeUnused(evictRecord(t, s))
			s.Put(renewal(r), nil, always)
			read(s, renewal(r))
		},
		"a 304 comes between the record's eviction and the file's": func(t *testing.T, s *Store, r *record.Record) {
			released := evictRecord(t, s)
			s.Put(renewal(r), nil, always)
			if s.removeUnused(released); !read(s, renewal(r)) {
				t.Error("the file of a staged record was removed")
			}
		},
		"a 304 comes when the file has been found unused": func(t *testing.T, s *Store, r *record.Record) {
			evictRecord(t, s)
			s.unlinking.Lock()
			done := make(chan bool)
			go func() { done <- s.Put(renewal(r), nil, always) }()
			for s.isUnused(r.File) {
				runtime.Gosched()
			}
			s.remove(r.File)
			s.unlinking.Unlock()
			<-done
			read(s, renewal(r))
		},
		"a 304 with the bytes comes when the file has been found unused": func(t *testing.T, s *Store, r *record.Record) {
			evictRecord(t, s)
			s.unlinking.Lock()
			s.Put(renewal(r), []byte("body"), always)
			done := make(chan error)
			go func() { done <- s.flush(t.Context()) }()
			s.remove(r.File)
			s.unlinking.Unlock()
			if must(t, <-done); !read(s, renewal(r)) {
				t.Error("the file was not written again")
			}
		},
		"a staged record is read before its file is written": func(_ *testing.T, s *Store, _ *record.Record) {
			read(s, put(s, "next"))
		},
		"a 304 without the bytes replaces a record whose file is not written": func(_ *testing.T, s *Store, _ *record.Record) {
			next := renewal(put(s, "next"))
			s.Put(next, nil, always)
			read(s, next)
		},
		"a 304 hands the file to another key, which is purged": func(t *testing.T, s *Store, r *record.Record) {
			variant := renewal(r)
			variant.Key, variant.Groups = "variant", []string{"sale"}
			s.Put(variant, nil, always)
			write(t, s)
			s.Invalidate(&purge.Selector{Groups: variant.Groups}, time.Now(), func(ID) {})
			if s.indexed(IDOf(r.Key)) != nil {
				t.Error("a record has outlived its file")
			}
			read(s, r)
		},
		"the same fetch is stored again in a new file": func(t *testing.T, s *Store, r *record.Record) {
			put(s, "body")
			write(t, s)
			read(s, r)
		},
		"a soft purge comes between the record's eviction and the file's": func(t *testing.T, s *Store, r *record.Record) {
			ids := s.candidates(&purge.Selector{All: true})
			released := evictRecord(t, s)
			s.invalidateBatch(ids, &purge.Selector{All: true, Soft: true}, time.Now(), func(ID) {})
			s.removeUnused(released)
			read(s, r)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := openIdle(t)
			r := put(s, "body")
			write(t, s)

			interleave(t, s, r)

			write(t, s)
			if left, _ := s.Get("key"); left != nil && !read(s, left) || s.Stats().Damaged != 0 {
				t.Errorf("got %+v", s.Stats())
			}
		})
	}
}

func TestMissingFileIsCountedThroughA304(t *testing.T) {
	for _, committed := range []bool{false, true} {
		s := openIdle(t)
		r := put(s, "body")
		write(t, s)
		must(t, os.Remove(s.path(r.File)))
		if s.Put(renewal(r), nil, always); committed {
			write(t, s)
		}
		if read(s, renewal(r)); s.Stats().Damaged != 1 {
			t.Errorf("committed is %t, and got %+v", committed, s.Stats())
		}
	}
}
