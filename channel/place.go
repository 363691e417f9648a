package channel

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"
	"sort"
	"time"
	"unique"
)

// placeVersion is that of the stored record, which docs/formats.md describes.
const placeVersion = 1

// Places keeps each subscription's place beside the stored copies, so that a restart goes on from there.
// A place is set only once OnEvents has returned for every event before it.
type Places interface {
	// EachPlace visits the records that were set.
	EachPlace(visit func(name string, record []byte))
	// Place returns nil if there is none.
	Place(name string) []byte
	// SetPlace removes the place if the record is nil. It may keep an older record instead.
	SetPlace(name string, record []byte)
	// HoldsCopies reports whether any response is stored there.
	HoldsCopies() bool
}

// place is how far a feed has been read: its current page, as of the last good poll.
type place struct {
	At      time.Time `json:"at"` // when the page was received
	Archive string    `json:"archive,omitempty"`
	Events  idSet     `json:"events"`
	Newest  time.Time `json:"newest,omitzero"`   // of those events, by our clock
	Sliding bool      `json:"sliding,omitempty"` // events have left the feed without an archive
}

// placeRecord is a place with all else that a subscription needs in order to go on.
type placeRecord struct {
	Version int    `json:"version"`
	URL     string `json:"url"`
	Via     string `json:"via"`
	Log     string `json:"log,omitempty"`
	place
	AsOf      time.Time     `json:"as_of"`
	Gap       time.Time     `json:"gap,omitzero"`
	Applied   time.Time     `json:"applied"`
	Used      time.Time     `json:"used"`
	Precision time.Duration `json:"precision"`
	Lifetime  time.Duration `json:"lifetime"`
}

func (s Source) placeName() string {
	sum := sha256.Sum256([]byte(s.URL + "\x00" + s.Via))
	return string(sum[:16])
}

func (r *placeRecord) encode() []byte {
	r.Version = placeVersion
	encoded, _ := json.Marshal(r) // an unwritable time gives nil, which removes the place
	return encoded
}

// decodePlace returns nil for a record that cannot be used. The subscription then starts afresh.
func decodePlace(encoded []byte) *placeRecord {
	r := new(placeRecord)
	if json.Unmarshal(encoded, r) != nil || r.Version != placeVersion || r.At.IsZero() || r.Precision <= 0 || time.Since(r.Used) > r.Lifetime {
		return nil
	}
	return r
}

const idSize = 8

// idSet holds the ids of a page's events, sorted. Hosts that name the same feed share one copy.
type idSet struct{ packed unique.Handle[string] }

func newIDSet(events []event) idSet {
	ids := make([]uint64, len(events))
	for i, e := range events {
		ids[i] = e.id
	}
	slices.Sort(ids)
	packed := make([]byte, 0, len(ids)*idSize)
	for _, id := range ids {
		packed = binary.BigEndian.AppendUint64(packed, id)
	}
	return idSet{unique.Make(string(packed))}
}

func (s idSet) text() string {
	if s == (idSet{}) {
		return ""
	}
	return s.packed.Value()
}

func (s idSet) size() int { return len(s.text()) / idSize }

func (s idSet) has(e event) bool {
	text := s.text()
	at := func(i int) uint64 { return binary.BigEndian.Uint64([]byte(text[i*idSize:][:idSize])) }
	i := sort.Search(s.size(), func(i int) bool { return at(i) >= e.id })
	return i < s.size() && at(i) == e.id
}

// MarshalJSON writes the set in base64.
func (s idSet) MarshalJSON() ([]byte, error) { return json.Marshal([]byte(s.text())) }

// UnmarshalJSON implements json.Unmarshaler.
func (s *idSet) UnmarshalJSON(encoded []byte) error {
	var packed []byte
	if err := json.Unmarshal(encoded, &packed); err != nil {
		return err
	}
	if len(packed)%idSize != 0 {
		return fmt.Errorf("%d bytes are no list of ids", len(packed))
	}
	s.packed = unique.Make(string(packed))
	return nil
}

// maxRecent is how many ids recentIDs remembers at least. It holds twice that at most.
const maxRecent = 512

// recentIDs remembers the latest new events and archives, for a feed whose servers are not all up to date.
type recentIDs struct{ current, older map[uint64]bool }

func (r *recentIDs) has(id uint64) bool { return r.current[id] || r.older[id] }

func (r *recentIDs) add(id uint64) {
	if r.current == nil || len(r.current) >= maxRecent {
		r.older, r.current = r.current, make(map[uint64]bool)
	}
	r.current[id] = true
}
