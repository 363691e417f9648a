package purgelog

import (
	"maps"
	"slices"
	"strings"

	"github.com/corral/corral/internal/fleet/sequence"
	"github.com/corral/corral/internal/purge"
)

const (
	// With more pending than these, a node purges more than it was asked to, softly.
	maxPendingSelectors = 4096
	maxPendingBytes     = 4 << 20
	maxPendingPrefixes  = 100
	// These bound what one call adds to the log, unless a single purge is larger.
	batchBytes     = 128 << 10
	batchSelectors = 200
)

// pendingPurges holds the purges that a node has yet to send, each once. The zero value is ready for use.
type pendingPurges struct {
	urls     map[string]struct{}
	urlBytes int

	// wide holds the purges that name more than URLs, by their encoding.
	wide      map[string]*purge.Selector
	wideBytes int
}

func namesOnlyURLs(s *purge.Selector) bool {
	return len(s.Groups) == 0 && !s.Scans() && !s.Soft && s.Filter == nil
}

func (p *pendingPurges) count() int { return len(p.urls) + len(p.wide) }

func (p *pendingPurges) hasWide() bool { return len(p.wide) > 0 }

func (p *pendingPurges) hasURL(url string) bool {
	_, found := p.urls[url]
	return found
}

func urlSize(url string) int { return len(url) + sequence.EntryOverhead }

// add reports whether so many are pending that they had to give way to a wider purge.
func (p *pendingPurges) add(s *purge.Selector) (overflowed bool) {
	if p.urls == nil {
		p.urls = map[string]struct{}{}
		p.wide = map[string]*purge.Selector{}
	}
	if namesOnlyURLs(s) {
		return p.addURLs(s.URLs)
	}
	text := string(notice{Selector: *s}.encode())
	if p.wide[text] == nil {
		p.wide[text] = s
		p.wideBytes += len(text)
	}
	if len(p.wide) > maxPendingSelectors || p.wideBytes > maxPendingBytes && len(p.wide) > 1 {
		clear(p.wide)
		p.wideBytes = 0
		p.add(everythingStale())
		return true
	}
	return false
}

func (p *pendingPurges) addURLs(urls []string) (overflowed bool) {
	for _, url := range urls {
		if !p.hasURL(url) {
			p.urls[strings.Clone(url)] = struct{}{}
			p.urlBytes += urlSize(url)
		}
	}
	if p.urlBytes > maxPendingBytes {
		wider := covering(slices.Collect(maps.Keys(p.urls)))
		clear(p.urls)
		p.urlBytes = 0
		p.add(wider)
		return true
	}
	return false
}

// covering returns a soft purge of a few folders that hold all the locators, as deep as may be.
func covering(locators []string) *purge.Selector {
	for depth := 8; depth > 0; depth-- {
		folders := map[string]struct{}{}
		for _, locator := range locators {
			path, _, _ := strings.Cut(locator, "?")
			segments := strings.SplitAfterN(path, "/", depth+1)
			folders[strings.Join(segments[:max(len(segments)-1, 1)], "")] = struct{}{}
		}
		if len(folders) <= maxPendingPrefixes {
			return &purge.Selector{Prefixes: slices.Sorted(maps.Keys(folders)), Soft: true}
		}
	}
	return everythingStale()
}

// takeWide removes and returns a batch of the purges that name more than URLs.
func (p *pendingPurges) takeWide() (batch []*purge.Selector) {
	size := 0
	for text, s := range p.wide {
		if size >= batchBytes || len(batch) == batchSelectors {
			break
		}
		delete(p.wide, text)
		batch = append(batch, s)
		size += len(text)
	}
	p.wideBytes -= size
	return batch
}

// takeURLs removes and returns a batch of URLs.
func (p *pendingPurges) takeURLs() (batch []string) {
	size := 0
	for url := range p.urls {
		if size >= batchBytes {
			break
		}
		delete(p.urls, url)
		batch = append(batch, url)
		size += urlSize(url)
	}
	p.urlBytes -= size
	return batch
}
