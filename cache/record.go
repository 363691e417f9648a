package cache

import (
	"net/http"

	"github.com/corral/corral/internal/record"
)

// record returns the entry as the lower tiers keep it.
func (e *entry) record() *record.Record {
	r := &record.Record{
		Key: e.key, Status: e.status, Vary: e.vary, Locators: e.locators, Groups: e.groups, Feed: e.feed,
		Terms: e.terms, Asked: e.asked, NoSniff: e.noSniff, Proxied: e.proxied, Compressible: e.compressible,
		Fields: make([]string, 0, 2*len(e.fields)),
	}
	for _, f := range e.fields {
		r.Fields = append(r.Fields, f.name, f.value)
	}
	return r
}

func flatten(header http.Header) (pairs []string) {
	for name, lines := range header {
		for _, line := range lines {
			pairs = append(pairs, name, line)
		}
	}
	return pairs
}

func unflatten(pairs []string) (header http.Header) {
	for i := 0; i < len(pairs); i += 2 {
		if header == nil {
			header = http.Header{}
		}
		header[pairs[i]] = append(header[pairs[i]], pairs[i+1])
	}
	return header
}

// entryOf returns a record as an entry, without its body.
func entryOf(r *record.Record) *entry {
	e := &entry{
		key: r.Key, status: r.Status, vary: r.Vary, locators: r.Locators, groups: r.Groups, feed: r.Feed,
		terms: r.Terms, asked: r.Asked, noSniff: r.NoSniff, proxied: r.Proxied, compressible: r.Compressible,
		trailer: unflatten(r.Trailer), fields: make([]field, 0, len(r.Fields)/2), marks: new(marks),
	}
	for i := 0; i < len(r.Fields); i += 2 {
		e.fields = append(e.fields, field{r.Fields[i], r.Fields[i+1]})
	}
	if e.setSize(r.Size); !r.ExpiredAt.IsZero() {
		e.expiredAt.Store(new(r.ExpiredAt))
	}
	return e
}
