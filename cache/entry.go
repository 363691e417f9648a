package cache

import (
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/corral/corral/internal/disk"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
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
	fields   []field // sorted by name
	body     []byte  // nil if it is empty, or only on disk
	file     *disk.Body
	length   string // of the body, ready for Content-Length
	terms    rules.Terms
	vary     []string
	size     int64
	noSniff  bool // the origin asked for no Content-Type at all
	proxied  bool // the reply replaces this server's own Server field
	trailer  http.Header
	locators []string // the URL as keyed and, if that differs, as asked
	groups   []string
	feed     string    // of the channel that it was stored under
	asked    time.Time // when its fetch began
	rested   time.Time // no background refresh before this

	compressible bool
	coded        []*codedBody

	*marks
	links []link // guarded by the index; nil while not indexed
}

// marks is what happens to a reply while it is stored. An amended entry shares it with the one that it replaces.
type marks struct {
	hits       atomic.Int32 // the first few
	purged     atomic.Bool
	refreshing atomic.Bool
	expiredAt  atomic.Pointer[time.Time] // set by a soft purge
	trouble    atomic.Pointer[trouble]

	readFromDisk atomic.Bool
	touchedAt    atomic.Int64 // when the disk tier last heard of a use

	softPurge *purge.Selector // the last to reach it, which counts it once; guarded by the index
	variants  []uint64        // of a marker, oldest first; guarded by its key's stripe
}

type field struct{ name, value string }

// trouble is the origin's record of failing to renew an entry.
type trouble struct {
	failures int
	last     time.Time
}

func (e *entry) isMarker() bool { return e.status == 0 }

// setHeader prepares the fields that every client gets. Their values share one allocation.
func (e *entry) setHeader(header, leaderOnly http.Header) {
	names := slices.AppendSeq(make([]string, 0, len(header)), maps.Keys(header))
	names = slices.DeleteFunc(names, func(name string) bool {
		return name == "Age" || name == "Content-Length" || leaderOnly[name] != nil ||
			rules.HopByHop(header, name) || strings.HasPrefix(name, http.TrailerPrefix)
	})
	slices.Sort(names)
	size, lines := 0, 0
	for _, name := range names {
		for _, value := range header[name] {
			size += len(value)
			lines++
		}
	}
	var text strings.Builder
	text.Grow(size)
	e.fields = make([]field, 0, lines)
	for _, name := range names {
		for _, value := range header[name] {
			text.WriteString(value)
			e.fields = append(e.fields, field{name, text.String()[text.Len()-len(value):]})
		}
	}
	contentType, named := header["Content-Type"]
	e.noSniff = named && len(contentType) == 0
	e.proxied = len(header["Via"])+len(header["Server"]) > 0
}

func (e *entry) setBody(body []byte) {
	e.body = body
	e.setSize(int64(len(body)))
}

func (e *entry) setSize(size int64) {
	e.size, e.length = size, strconv.FormatInt(size, 10)
}

// header returns a copy of the fields.
func (e *entry) header() http.Header {
	header := make(http.Header, len(e.fields))
	for _, f := range e.fields {
		header[f.name] = append(header[f.name], f.value)
	}
	if e.noSniff {
		header["Content-Type"] = nil
	}
	return header
}

func (e *entry) value(name string) string {
	for _, f := range e.fields {
		if f.name == name {
			return f.value
		}
	}
	return ""
}

func (e *entry) validators() rules.Validators {
	return rules.Validators{ETag: e.value("Etag"), LastModified: e.value("Last-Modified"), Date: e.value("Date")}
}

func (e *entry) headerSize() int {
	size := 0
	for _, f := range e.fields {
		size += fieldOverhead + len(f.name) + len(f.value)
	}
	return size
}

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

func (e *entry) noteFailure(now time.Time) {
	next := &trouble{failures: 1, last: now}
	if previous := e.trouble.Load(); previous != nil {
		next.failures += previous.failures
	}
	e.trouble.Store(next)
}
