package traffic

import (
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
	splitsSize    = maxSplitters * (valueBits/8 + maxName + 32)
)

// The kinds of splitter. Their words are part of the public interface.
const (
	byQuery = "query"
	byVary  = "vary"
)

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
	for _, field := range vary {
		if field != "Accept-Encoding" { // which makes a few variants at most
			s.note(byVary, field, maphash.String(u.meter.seed, strings.Join(request[field], "\n")))
		}
	}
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
		if len(s.splitters) == maxSplitters {
			lone := slices.IndexFunc(s.splitters, func(other splitter) bool { return other.count() == 1 })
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

// widest returns the splitter with the most values, and the number of copies that they could make together.
func widest(all []splitter) (split report.Split, copies float64) {
	copies = 1
	for i := range all {
		values := all[i].count()
		if copies *= float64(values); values > split.Values {
			split = report.Split{By: all[i].kind, Name: strings.ToValidUTF8(all[i].name, "?"), Values: values}
		}
	}
	return split, copies
}
