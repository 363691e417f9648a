package detect

import (
	"cmp"
	"maps"
	"slices"

	"github.com/cespare/xxhash/v2"
)

const (
	maxFindings = 1000
	// maxCauses is how many inputs one URL keeps a suspect for.
	maxCauses = 4
	// enoughResponses is about twice as many as it takes to name the cause, where half of a page's visitors have it.
	enoughResponses = 200
)

// Finding is a URL whose response depends on an input.
type Finding struct {
	URL    string
	Inputs []string // sorted; more than one if they cannot be told apart, or if each has its effect
}

type finding struct {
	host     uint64
	suspects []*suspect
}

func (s *suspect) proven() bool { return s.best().score >= provenScore }

// report is for a page that has gained the piece of a proven suspect.
func (c *comparison) report(s *suspect) {
	f := c.findings[c.response.URL]
	if f == nil {
		if len(c.findings) == maxFindings {
			c.leftOut++
			return
		}
		f = &finding{host: xxhash.Sum64String(c.response.Host)}
		c.findings[c.response.URL] = f
	}
	if slices.Contains(f.suspects, s) {
		return
	}
	if s.names == nil {
		s.names = make(map[inputID]string, len(s.clues))
		for _, k := range s.clues {
			s.names[k.input] = c.nameOf(k.input)
		}
	}
	f.suspects = slices.DeleteFunc(f.suspects, func(other *suspect) bool { return !other.proven() })
	best := s.best()
	same := slices.IndexFunc(f.suspects, func(other *suspect) bool { return other.names[other.best().input] == s.names[best.input] })
	switch {
	case same >= 0 && f.suspects[same].best().score < best.score:
		f.suspects[same] = s
	case same < 0 && len(f.suspects) < maxCauses:
		f.suspects = append(f.suspects, s)
	}
}

// candidates returns the scores of the inputs that have at least half of the suspect's best.
func (s *suspect) candidates() map[string]float32 {
	scores, best := map[string]float32{}, s.best().score
	for _, k := range s.clues {
		if name := s.names[k.input]; name != "" && best >= provenScore && k.score >= best/2 {
			scores[name] = max(scores[name], k.score)
		}
	}
	return scores
}

// Findings returns what is found so far, by URL, and how often a further URL had no room.
func (d *Detector) Findings() (found []Finding, leftOut int64) {
	onHost := map[hostInput]float32{}
	for _, f := range d.findings {
		for _, s := range f.suspects {
			for name, score := range s.candidates() {
				onHost[hostInput{f.host, name}] = max(onHost[hostInput{f.host, name}], score)
			}
		}
	}
	for url, f := range d.findings {
		var inputs []string
		for _, s := range f.suspects {
			inputs = append(inputs, d.blame(f.host, s, onHost)...)
		}
		if len(inputs) == 0 {
			delete(d.findings, url)
			continue
		}
		slices.Sort(inputs)
		found = append(found, Finding{url, slices.Compact(inputs)})
	}
	slices.SortFunc(found, func(a, b Finding) int { return cmp.Compare(a.URL, b.URL) })
	return found, d.leftOut
}

// blame prefers the cookies that the host sets itself, and then the inputs with the highest score on any of its pages.
func (d *Detector) blame(host uint64, s *suspect, onHost map[hostInput]float32) []string {
	names := slices.Collect(maps.Keys(s.candidates()))
	foreign := func(name string) bool { return !d.issued.Contains(hostInput{host, name}) }
	if own := slices.DeleteFunc(slices.Clone(names), foreign); len(own) > 0 {
		names = own
	}
	var highest float32
	for _, name := range names {
		highest = max(highest, onHost[hostInput{host, name}])
	}
	return slices.DeleteFunc(names, func(name string) bool { return onHost[hostInput{host, name}] < highest })
}

// Undecided counts the pages that have differed, and have had too few responses for their silence to mean anything.
func (d *Detector) Undecided() (pages int) {
	for _, p := range d.pages.Values() {
		if p.changed && p.count < enoughResponses {
			pages++
		}
	}
	return pages
}
