package store

import (
	"net/http"
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/record"
)

// Record returns the head as the lower tiers keep it.
func (o *Object) Record() *record.Record {
	r := &record.Record{
		Key: o.key, Status: o.Status, Vary: o.Vary, Locators: o.Locators, Groups: o.Groups, Feed: o.Feed,
		Terms: o.Terms, Asked: o.Asked, NoSniff: o.NoSniff, Proxied: o.Proxied, Compressible: o.Compressible,
		Fields: make([]string, 0, 2*o.Header.count),
	}
	for name, value := range o.Header.All {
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

// FromRecord returns a record as an object, without its body.
func FromRecord(r *record.Record) *Object {
	o := newObject(r.Key, Names{r.Locators, r.Groups, r.Vary}, r.Fields)
	o.Status, o.Size, o.Feed = r.Status, r.Size, r.Feed
	o.Terms, o.Asked, o.Trailer = r.Terms.Narrowed(r.Status), r.Asked, unflatten(r.Trailer)
	o.NoSniff, o.Proxied, o.Compressible = r.NoSniff, r.Proxied, r.Compressible
	if !r.ExpiredAt.IsZero() {
		o.expiredAt.Store(new(r.ExpiredAt))
	}
	for name, value := range o.Header.All {
		// A purge may have missed it, so it is revalidated, and then indexed anew.
		if !rules.GroupsComplete(name, value, o.Groups) {
			o.expiredAt.CompareAndSwap(nil, new(time.Now()))
		}
	}
	return o
}
