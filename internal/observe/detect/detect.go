// Package detect finds the pages that differ by an input of the request, such as a cookie, from their responses alone.
//
//   - Pages differ innocently, by clocks, nonces, adverts and edits. So a difference counts only once it has come back
//     with the same input, and never without it, more often than chance would have it.
//   - A piece of a response that the page's last response lacked becomes a suspect, with the request's inputs as clues.
//   - Each time that the piece recurs, the clues that this request lacks are struck out. Each other scores by how
//     many of the page's requests just before it were without it.
//   - A finding lasts as long as its suspect does, so one that is refuted later is withdrawn.
//   - It keeps hashes, and the names of inputs. Every table has a fixed limit.
//
// A Detector is for one goroutine at a time.
package detect

import (
	"math"
	"slices"

	"github.com/cespare/xxhash/v2"
	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	maxPages      = 4096
	historyLength = 16
	maxSuspects   = 65536
	// maxClues bounds those of all suspects together.
	maxClues = 1 << 20
	// maxGained is how many of a response's new pieces become suspects.
	maxGained = 32
	// provenScore is in bits: chance reaches it once in a million.
	provenScore = 20
	maxNames    = 4096
)

// Response is one answer of the origin's, with the request's inputs.
type Response struct {
	Page      uint64 // is equal for the requests that would share a copy
	Host, URL string // the URL is what a finding shows
	Inputs    []Input
	Status    int
	Location  string
	Type      string
	Text      []byte
	// OwnOnly says that it would not be stored. It is then compared only if the page has had one that would.
	OwnOnly bool
}

// page is what is remembered of the responses that would share a copy.
type page struct {
	pieces  pieceMap // of the last
	history [historyLength]request
	count   int
	changed bool // a response has had a piece that the last lacked
}

type request struct {
	serial uint64
	inputs []inputID // sorted
}

// before returns the nth request before the current one, from 1.
func (p *page) before(n int) *request { return &p.history[(p.count-n)%historyLength] }

// suspect is a piece that may depend on an input, on one page or on a whole host.
type suspect struct {
	clues    []clue // shared with other suspects until it has recurred
	began    uint64 // the serial number of that request
	recurred uint64
	names    map[inputID]string // once it is proven
}

type clue struct {
	input inputID
	score float32
}

type suspectKey struct{ scope, piece uint64 }

// Detector compares responses. It takes about 30 MiB at its limits.
type Detector struct {
	serial   uint64
	pages    *simplelru.LRU[uint64, *page]
	suspects *simplelru.LRU[suspectKey, *suspect]
	clues    int
	// suspected counts the suspects by a part of their piece's hash, which spares most pieces two look-ups.
	suspected [1 << 19]uint16
	names     *simplelru.LRU[inputID, string] // of inputs that a later request may lack
	issued    *simplelru.LRU[hostInput, struct{}]
	findings  map[string]*finding // by URL
	leftOut   int64
	scratch   []uint64
}

type hostInput struct {
	host uint64 // a hash, as a client chooses its length
	name string
}

func newLRU[K comparable, V any](size int, onEvict func(K, V)) *simplelru.LRU[K, V] {
	table, _ := simplelru.NewLRU(size, onEvict) // it fails only without a size
	return table
}

// New returns a detector that has seen nothing.
func New() *Detector {
	d := &Detector{
		pages: newLRU[uint64, *page](maxPages, nil), names: newLRU[inputID, string](maxNames, nil),
		issued: newLRU[hostInput, struct{}](maxNames, nil), findings: map[string]*finding{},
	}
	d.suspects = newLRU(maxSuspects, func(key suspectKey, s *suspect) {
		*d.counterOf(key.piece)--
		d.clues -= len(s.clues)
	})
	return d
}

func (d *Detector) counterOf(piece uint64) *uint16 { return &d.suspected[piece>>45] }

// NoteIssued says that a host has set a cookie, which makes that input the likelier cause of a difference.
func (d *Detector) NoteIssued(host, input string) {
	d.issued.Add(hostInput{xxhash.Sum64String(host), input}, struct{}{})
}

// Compare holds a response against the earlier ones of its page. It reports whether there were any.
func (d *Detector) Compare(r *Response) bool {
	p, known := d.pages.Get(r.Page)
	if !known {
		if r.OwnOnly {
			return false
		}
		p = new(page)
		d.pages.Add(r.Page, p)
	}
	d.serial++
	c := comparison{Detector: d, response: r, page: p, inputs: d.identify(r.Inputs)}
	c.scopes = [...]uint64{r.Page, xxhash.Sum64String(r.Host)}
	d.scratch = appendPieces(d.scratch[:0], r)
	var pieces pieceMap
	var gained []uint64
	for _, piece := range d.scratch {
		isNew := known && !p.pieces.has(piece)
		if *d.counterOf(piece) > 0 {
			c.recur(piece, isNew)
		}
		if isNew {
			gained = append(gained, piece)
		}
		pieces.add(piece)
	}
	c.suspect(gained)
	p.pieces, p.changed = pieces, p.changed || len(gained) > 0
	p.history[p.count%historyLength] = request{d.serial, c.inputs}
	p.count++
	return known
}

// comparison is one call of Compare.
type comparison struct {
	*Detector
	response *Response
	page     *page
	inputs   []inputID
	scopes   [2]uint64
}

func (c *comparison) recur(piece uint64, isNew bool) {
	for _, scope := range c.scopes {
		key := suspectKey{scope, piece}
		s, found := c.suspects.Get(key)
		if !found || s.recurred == c.serial {
			continue
		}
		if s.recurred == 0 {
			s.clues = slices.Clone(s.clues)
		}
		s.recurred = c.serial
		c.clues -= len(s.clues)
		s.clues = slices.DeleteFunc(s.clues, func(k clue) bool { return !k.input.holdsFor(c.inputs) })
		c.clues += len(s.clues)
		for i := range s.clues {
			s.clues[i].score += float32(math.Log2(float64(1 + c.requestsWithout(s.clues[i].input, s.began))))
		}
		switch {
		case len(s.clues) == 0:
			c.suspects.Remove(key)
		case isNew && s.best().score >= provenScore:
			c.report(s)
		}
	}
}

// requestsWithout counts the page's last requests in a row that were without an input, since a suspect began.
func (c *comparison) requestsWithout(input inputID, began uint64) (n int) {
	for n < min(c.page.count, historyLength) {
		if earlier := c.page.before(n + 1); earlier.serial <= began || input.holdsFor(earlier.inputs) {
			break
		}
		n++
	}
	return n
}

// suspect takes the pieces with the lowest hashes, so that the same ones are chosen each time.
func (c *comparison) suspect(gained []uint64) {
	if len(gained) == 0 {
		return
	}
	slices.Sort(gained)
	gained = slices.Compact(gained)
	clues := make([]clue, 0, len(c.inputs))
	for _, input := range c.inputs {
		clues = append(clues, clue{input: input})
	}
	for _, input := range c.page.before(1).inputs {
		if input.kind() == presence && !input.holdsFor(c.inputs) {
			clues = append(clues, clue{input: input.as(absence)})
		}
	}
	for _, piece := range gained[:min(len(gained), maxGained)] {
		for _, scope := range c.scopes {
			if key := (suspectKey{scope, piece}); !c.suspects.Contains(key) && *c.counterOf(piece) < math.MaxUint16 {
				*c.counterOf(piece)++
				c.clues += len(clues)
				c.suspects.Add(key, &suspect{clues: clues, began: c.serial})
			}
		}
	}
	for c.clues > maxClues {
		c.suspects.RemoveOldest()
	}
}

// best returns the clue with the highest score, or the zero clue if there is none.
func (s *suspect) best() (best clue) {
	for _, k := range s.clues {
		if k.score > best.score {
			best = k
		}
	}
	return best
}
