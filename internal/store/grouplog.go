package store

import (
	"hash/maphash"
	"regexp"
	"slices"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
)

const (
	// maxLogPageBytes bounds the group log at twice this.
	maxLogPageBytes = 8 << 20
	logNameBytes    = 80
)

// groupLog remembers the invalidations by group (tag) that came while some ticket did not know its groups yet.
// All tickets share it. The index's lock guards it.
type groupLog struct {
	newer, older logPage
	forgotten    uint64 // the last epoch that had to be dropped while a ticket needed it
}

type logPage struct {
	epochs   map[uint64][]uint64 // by a groupName's hash, in order
	filtered []invalidation      // which no name describes
	last     uint64
	bytes    int64
}

// groupName has no feed or host where the invalidation applies to all.
type groupName struct{ feed, host, group string }

func (n groupName) hash() uint64 { return maphash.Comparable(chainSeed, n) }

// add records an invalidation for the tickets that began between two epochs.
func (l *groupLog) add(i invalidation, oldestTicket, newestTicket uint64) {
	if full := l.newer.bytes >= maxLogPageBytes; full || l.older.last <= oldestTicket {
		l.forgotten = max(l.forgotten, l.older.last)
		l.older, l.newer = l.newer, logPage{}
	}
	page := &l.newer
	page.last = i.epoch
	if i.Filter != nil {
		page.filtered = append(page.filtered, i)
		page.bytes += filteredBytes(i.Selector)
		return
	}
	if page.epochs == nil {
		page.epochs = map[uint64][]uint64{}
	}
	for _, group := range i.Groups {
		name := groupName{i.Feed, i.Host, group}.hash()
		// A ticket needs only the first invalidation after it began.
		if epochs := page.epochs[name]; len(epochs) == 0 || epochs[len(epochs)-1] <= newestTicket {
			page.epochs[name] = append(epochs, i.epoch)
			page.bytes += logNameBytes
		}
	}
}

func filteredBytes(s *purge.Selector) int64 {
	const perPatternByte = 128 // of a compiled program
	bytes := 512
	for _, name := range slices.Concat(s.Groups, s.URLs, s.Prefixes) {
		bytes += logNameBytes + len(name)
	}
	for _, pattern := range []*regexp.Regexp{s.Filter.Host, s.Filter.Target, s.Filter.ContentType, s.Filter.Groups} {
		if pattern != nil {
			bytes += perPatternByte * len(pattern.String())
		}
	}
	return int64(bytes)
}

// firstFor returns the epoch of the first invalidation that applies to a ticket with its groups known, or 0.
func (l *groupLog) firstFor(t *Ticket) uint64 {
	if l.forgotten > t.epoch && len(t.groups) > 0 {
		return t.epoch + 1
	}
	return earlier(l.older.firstFor(t), l.newer.firstFor(t))
}

func (p *logPage) firstFor(t *Ticket) (first uint64) {
	if p.last <= t.epoch {
		return 0
	}
	for _, i := range slices.Backward(p.filtered) {
		if i.epoch <= t.epoch {
			break
		}
		if i.CoversFeed(t.feed) && i.Matches(t.locators, t.groups) {
			first = i.epoch
		}
	}
	hosts := []string{""}
	for _, locator := range t.locators {
		hosts = append(hosts, rules.HostOf(locator))
	}
	hosts = slices.Compact(hosts)
	for _, feed := range slices.Compact([]string{"", t.feed}) {
		for _, host := range hosts {
			for _, group := range t.groups {
				epochs := p.epochs[groupName{feed, host, group}.hash()]
				if at, _ := slices.BinarySearch(epochs, t.epoch+1); at < len(epochs) {
					first = earlier(first, epochs[at])
				}
			}
		}
	}
	return first
}

// earlier takes 0 for never.
func earlier(a, b uint64) uint64 {
	if a == 0 || b == 0 {
		return max(a, b)
	}
	return min(a, b)
}

func (l *groupLog) bytes() int64 { return l.older.bytes + l.newer.bytes }
