package traffic

import (
	"cmp"
	"hash/maphash"
	"math"
	"math/bits"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/corral/corral/internal/report"
)

const (
	// maxSplitters is how many query parameters and Vary fields of one URL are watched.
	maxSplitters = 8
	// maxParameters is how many of one query's parameters are looked at.
	maxParameters = 32
	maxName       = 64
	valueBits     = 512
	splitsSize    = (maxSplitters + 1) * (valueBits/8 + maxName + 32)
)

// The kinds of splitter. Their words are part of the public interface.
const (
	byQuery = "query"
	byVary  = "vary"
)

// byAll is the kind of a URL's first splitter, whose values are whole copies. It is never shown.
const byAll = "all"

// splitter is a query parameter or a Vary field, with a bit set for each value that has had a copy stored.
type splitter struct {
	kind, name string
	values     [valueBits / 64]uint64
}

// count estimates the number of different values, by linear counting. It levels off at about 3,000.
func (s *splitter) count() int {
	unset := valueBits
	for _, word := range s.values {
		unset -= bits.OnesCount64(word)
	}
	return int(math.Round(valueBits * math.Log(valueBits/float64(max(unset, 1)))))
}

// splits watches what divides one URL into many copies.
type splits struct {
	mu        sync.Mutex // guards splitters
	splitters []splitter
}

// Stored notes what tells a new copy from the others of its URL: its query as keyed, and its request's Vary fields.
func (u *URL) Stored(query string, vary []string, request http.Header) {
	if query == "" && (len(vary) == 0 || len(vary) == 1 && vary[0] == "Accept-Encoding") {
		return
	}
	sketch := &u.meter.now().current[ByOrigin]
	r := sketch.add(u, 0)
	if r == nil {
		return
	}
	if r.splits.Load() == nil && r.splits.CompareAndSwap(nil, new(splits)) {
		sketch.bytes.Add(splitsSize)
	}
	s := r.splits.Load()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.splitters == nil {
		s.splitters = []splitter{{kind: byAll}}
	}
	whole := maphash.String(u.meter.seed, query)
	for _, field := range vary {
		if field != "Accept-Encoding" { // which makes a few variants at most
			value := maphash.String(u.meter.seed, strings.Join(request[field], "\n"))
			s.note(byVary, field, value)
			whole = maphash.Comparable(u.meter.seed, [2]uint64{whole, value})
		}
	}
	s.note(byAll, "", whole)
	for i := 0; query != "" && i < maxParameters; i++ {
		var pair string
		pair, query, _ = strings.Cut(query, "&")
		name, value, named := strings.Cut(pair, "=")
		if !named {
			name, value = "", pair // as in ?1700000000, which is all value
		}
		s.note(byQuery, name, maphash.String(u.meter.seed, value))
	}
}

// note makes room at the cost of a name that has had one value, as names too may be different each time.
func (s *splits) note(kind, name string, value uint64) {
	name = name[:min(len(name), maxName)]
	i := slices.IndexFunc(s.splitters, func(other splitter) bool { return other.kind == kind && other.name == name })
	if i < 0 {
		if len(s.splitters) > maxSplitters {
			lone := slices.IndexFunc(s.splitters, func(other splitter) bool { return other.kind != byAll && other.count() == 1 })
			if lone < 0 {
				return
			}
			s.splitters = slices.Delete(s.splitters, lone, lone+1)
		}
		i, s.splitters = len(s.splitters), append(s.splitters, splitter{kind: kind, name: strings.Clone(name)})
	}
	s.splitters[i].values[value/64%(valueBits/64)] |= 1 << (value % 64)
}

// mergeInto adds the values to those of the same URL's other rows.
func (s *splits) mergeInto(all []splitter) []splitter {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, one := range s.splitters {
		i := slices.IndexFunc(all, func(other splitter) bool { return other.kind == one.kind && other.name == one.name })
		if i < 0 {
			all = append(all, one)
			continue
		}
		for word := range one.values {
			all[i].values[word] |= one.values[word]
		}
	}
	return all
}

// splitsOf returns the splitters that have had several values, the one with the most first, and how many copies the
// URL has had.
func splitsOf(all []splitter) (found []report.Split, copies int) {
	copies = 1
	for i := range all {
		switch values := all[i].count(); {
		case all[i].kind == byAll:
			copies = max(copies, values)
		case values > 1:
			found = append(found, report.Split{By: all[i].kind, Name: strings.ToValidUTF8(all[i].name, "?"), Values: values})
			copies = max(copies, values)
		}
	}
	slices.SortFunc(found, func(a, b report.Split) int {
		return cmp.Or(cmp.Compare(b.Values, a.Values), cmp.Compare(a.Name, b.Name))
	})
	return found, copies
}
