package cache

import (
	"net/http"
	"sync/atomic"
	"time"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/disk"
)

// What an entry costs beyond its texts: its struct, and its slots in ristretto and the index.
const (
	entryOverhead = 768
	fieldOverhead = 32
	linkOverhead  = 128
)

// entry is a stored reply, or, with status 0, a marker that names the fields its variants are chosen by.
type entry struct {
	key      string
	status   int
	fields   fields
	body     []byte // nil if it is empty, or only on disk
	file     *disk.Body
	size     int64
	coded    []*codedBody
	trailer  http.Header
	terms    rules.Terms
	vary     []string
	locators []string // the URL as keyed and, if that differs, as asked
	groups   []string
	feed     string        // of the channel that it was stored under
	asked    time.Time     // when its fetch began
	rest     time.Duration // from then, in which it is not refreshed in the background

	noSniff      bool // the origin asked for no Content-Type at all
	proxied      bool // the reply replaces this server's own Server field
	compressible bool
	reloaded     bool // a client's reload fetched it

	*marks

	// Guarded by the index.
	links    []link // nil while not indexed
	soleLink [1]link
}

// marks is what happens to a reply while it is stored. An amended entry shares it with the one that it replaces.
type marks struct {
	hits         atomic.Int32 // the first few
	purged       atomic.Bool
	refreshing   atomic.Bool
	readFromDisk atomic.Bool
	touchedAt    atomic.Int64              // when the disk tier last heard of a use
	expiredAt    atomic.Pointer[time.Time] // set by a soft purge
	trouble      atomic.Pointer[trouble]

	softPurge *purge.Selector // the last to reach it, which counts it once; guarded by the index
	variants  *[]uint64       // of a marker, oldest first; guarded by its key's stripe
}

// trouble is the origin's record of failing to renew an entry.
type trouble struct {
	failures int
	last     time.Time
	pause    time.Duration // that the origin asked for
}

func (e *entry) isMarker() bool { return e.status == 0 }

// newEntry returns an entry with the given fields, as names and values in turn. What a full store costs the
// garbage collector goes by its number of objects, so an entry is two beside its body: itself and its text.
// The collector scans objects of up to 512 bytes in batches, which this one just fits.
func newEntry(key string, locators, pairs []string) *entry {
	block := new(struct {
		entry
		marks   marks
		locator [1]string
	})
	e := &block.entry
	e.marks, e.locators = &block.marks, append(block.locator[:0], locators...)

	scratch := append(make([]byte, 0, 1<<10), key...)
	for _, locator := range locators {
		scratch = append(scratch, locator...)
	}
	for i := 0; i < len(pairs); i += 2 {
		scratch = appendField(scratch, pairs[i], pairs[i+1])
	}
	text := string(scratch)
	e.key, text = text[:len(key)], text[len(key):]
	for i, locator := range locators {
		e.locators[i], text = text[:len(locator)], text[len(locator):]
	}
	e.fields = fields{text, len(pairs) / 2}
	return e
}

func (e *entry) setBody(body []byte) { e.body, e.size = body, int64(len(body)) }

// cost estimates the memory that the entry holds.
func (e *entry) cost() int64 {
	cost := entryOverhead + len(e.key) + len(e.terms.Channel.Feed) + e.headerSize() + len(e.body) + min(len(e.body)/8, 8<<10)
	if e.file != nil {
		cost += e.file.Footprint()
	}
	for _, coded := range e.coded {
		cost += linkOverhead + cap(coded.body)
	}
	for _, names := range [][]string{e.locators, e.groups, e.vary} {
		for _, name := range names {
			cost += linkOverhead + len(name)
		}
	}
	for name, lines := range e.trailer {
		for _, line := range lines {
			cost += linkOverhead + len(name) + len(line)
		}
	}
	return int64(cost)
}

// timeToLive is negative once a copy with the given lifetime is stale.
func (e *entry) timeToLive(lifetime time.Duration, now time.Time) time.Duration {
	ttl := lifetime - now.Sub(e.terms.Born)
	if expiredAt := e.expiredAt.Load(); expiredAt != nil {
		ttl = min(ttl, expiredAt.Sub(now), 0)
	}
	return ttl
}

func (e *entry) noteFailure(now time.Time, pause time.Duration) {
	next := &trouble{failures: 1, last: now, pause: pause}
	if previous := e.trouble.Load(); previous != nil {
		next.failures += previous.failures
	}
	e.trouble.Store(next)
}
