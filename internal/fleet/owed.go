package fleet

import (
	"maps"
	"slices"
	"strings"

	"github.com/corral/corral/internal/purge"
)

const (
	// With more owed than these, a node purges more than it was asked to, softly.
	maxOwedSelectors = 4096
	maxOwedBytes     = 4 << 20
	maxOwedPrefixes  = 100
	// batchBytes bounds the URLs of one entry of the log.
	batchBytes = 128 << 10
)

var everythingStale = purge.Selector{All: true, Soft: true}

// owed holds the purges that a node has yet to send, each once.
type owed struct {
	urls                    map[string]struct{}
	selectors               map[string]*purge.Selector // by their encoding
	urlBytes, selectorBytes int
}

func namesOnlyURLs(s *purge.Selector) bool {
	return len(s.Groups) == 0 && !s.Scans() && !s.Soft && s.Filter == nil
}

func (o *owed) count() int { return len(o.urls) + len(o.selectors) }

func (o *owed) add(s *purge.Selector) {
	if o.urls == nil {
		o.urls, o.selectors = map[string]struct{}{}, map[string]*purge.Selector{}
	}
	if namesOnlyURLs(s) {
		o.addURLs(s.URLs)
		return
	}
	text := string(notice{Selector: *s}.encode())
	if o.selectors[text] == nil {
		o.selectors[text], o.selectorBytes = s, o.selectorBytes+len(text)
	}
	if len(o.selectors) > maxOwedSelectors || o.selectorBytes > maxOwedBytes && len(o.selectors) > 1 {
		clear(o.selectors)
		o.selectorBytes = 0
		o.add(&everythingStale)
	}
}

func (o *owed) addURLs(urls []string) {
	for _, url := range urls {
		if _, known := o.urls[url]; !known {
			o.urls[strings.Clone(url)], o.urlBytes = struct{}{}, o.urlBytes+len(url)+entryOverhead
		}
	}
	if o.urlBytes > maxOwedBytes {
		wider := covering(slices.Collect(maps.Keys(o.urls)))
		clear(o.urls)
		o.urlBytes = 0
		o.add(wider)
	}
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
		if len(folders) <= maxOwedPrefixes {
			return &purge.Selector{Prefixes: slices.Sorted(maps.Keys(folders)), Soft: true}
		}
	}
	return &everythingStale
}

// take removes and returns the next purge to send, or nil.
func (o *owed) take() *purge.Selector {
	for text, s := range o.selectors {
		delete(o.selectors, text)
		o.selectorBytes -= len(text)
		return s
	}
	if len(o.urls) == 0 {
		return nil
	}
	batch, size := new(purge.Selector), 0
	for url := range o.urls {
		if size >= batchBytes {
			break
		}
		delete(o.urls, url)
		batch.URLs, size = append(batch.URLs, url), size+len(url)+entryOverhead
	}
	o.urlBytes -= size
	return batch
}
