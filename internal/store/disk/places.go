package disk

import "bytes"

// placesShare is the part of the tier's size that the places of cache channels may take together.
const placesShare = 32

var placesBucket = []byte("places") // may be absent

// EachPlace visits the places of cache channels that are written.
func (s *Store) EachPlace(visit func(name string, record []byte)) {
	_ = s.view(func(x *index) error { // without its index the tier holds nothing
		bucket := x.tx.Bucket(placesBucket)
		if bucket == nil {
			return nil
		}
		return bucket.ForEach(func(name, record []byte) error {
			visit(string(name), record)
			return nil
		})
	})
}

// Place returns the place that is written under a name, or nil.
func (s *Store) Place(name string) (record []byte) {
	_ = s.view(func(x *index) error {
		if bucket := x.tx.Bucket(placesBucket); bucket != nil {
			record = bytes.Clone(bucket.Get([]byte(name)))
		}
		return nil
	})
	return record
}

// SetPlace has a place written with the next commit, or with nil removed. Without room, the old one stays.
func (s *Store) SetPlace(name string, record []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.places == nil {
		s.places = map[string][]byte{}
	}
	s.places[name] = record
}

// HoldsCopies reports whether the tier has any response, staged or written.
func (s *Store) HoldsCopies() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.staged)+len(s.writing) > 0 || s.space.Load().entries > 0
}

func (x *index) putPlaces(places map[string][]byte, room int64) {
	if len(places) == 0 {
		return
	}
	bucket, err := x.tx.CreateBucketIfNotExists(placesBucket)
	if err != nil {
		x.fail(err)
		return
	}
	x.fail(bucket.ForEach(func(_, record []byte) error {
		room -= int64(len(record))
		return nil
	}))
	for name, record := range places {
		switch growth := int64(len(record) - len(bucket.Get([]byte(name)))); {
		case record == nil:
			x.delete(placesBucket, []byte(name))
		case growth <= max(room, 0):
			room -= growth
			x.put(placesBucket, []byte(name), record)
		}
	}
}
