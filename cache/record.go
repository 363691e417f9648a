package cache

import (
	"net/http"
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/record"
)

// record returns the entry as the lower tiers keep it.
func (e *entry) record() *record.Record {
	r := &record.Record{
		Key: e.key, Status: e.status, Vary: e.vary, Locators: e.locators, Groups: e.groups, Feed: e.feed,
		Terms: e.terms, Asked: e.asked, NoSniff: e.noSniff, Proxied: e.proxied, Compressible: e.compressible,
		Fields: make([]string, 0, 2*e.fields.count),
	}
	for name, value := range e.fields.all {
		r.Fields = append(r.Fields, name, value)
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
	e := newEntry(r.Key, r.Locators, r.Fields)
	e.status, e.size, e.vary, e.groups, e.feed = r.Status, r.Size, r.Vary, r.Groups, r.Feed
	e.terms, e.asked, e.trailer = r.Terms, r.Asked, unflatten(r.Trailer)
	e.noSniff, e.proxied, e.compressible = r.NoSniff, r.Proxied, r.Compressible
	if !r.ExpiredAt.IsZero() {
		e.expiredAt.Store(new(r.ExpiredAt))
	}
	for name, value := range e.fields.all {
		if name == "Surrogate-Key" && !rules.GroupsComplete(value, e.groups) {
			e.expiredAt.CompareAndSwap(nil, new(time.Now()))
		}
	}
	return e
}
