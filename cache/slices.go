package cache

import (
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store"
)

// A run is the slices of one request to the origin. Sockets take all of it whether or not the client reads on, so
// its length is what a client that stops can waste.
const (
	minRun = 1 << 20
	maxRun = 12 << 20
	// runShare is how much of what a client has read of an open range the next run may be.
	runShare = 6
)

// sliced is one version of an object that is stored as a head and slices. The head is stored where the whole
// object would be, and alone says whether that is fresh. The slices' keys name the version, so they never change.
type sliced struct {
	head       *store.Object
	size, unit int64
	version    string
}

func slicesOf(head *store.Object, unit int64) sliced {
	size := rules.WholeSize(head.Header.Get("Content-Range"))
	version := rules.Version(head.Header.Validators(), head.Header.Get("Content-Encoding"), size, time.Now())
	return sliced{head: head, size: size, unit: unit, version: version}
}

// key returns that of the slice that holds an offset.
func (s *sliced) key(offset int64) string {
	return fmt.Sprintf("%s\x00s%s/%d/%d", s.head.Key(), s.version, s.unit, offset/s.unit)
}

// at returns the slice that holds an offset.
func (s *sliced) at(offset int64) rules.Part {
	start := offset / s.unit * s.unit
	return rules.Part{Span: rules.Span{Start: start, End: min(start+s.unit, s.size)}, Size: s.size}
}

// isVersionOf reports whether a response is part of the same bytes.
func (s *sliced) isVersionOf(header http.Header, size int64) bool {
	return s.version != "" && rules.Version(rules.ValidatorsOf(header), header.Get("Content-Encoding"), size, time.Now()) == s.version
}

// mayHold reports whether a response may go to everyone who may have the head.
func (s *sliced) mayHold(v *rules.Verdict) bool {
	for _, field := range v.Vary {
		// The version names the coding.
		if field != "Accept-Encoding" && !slices.Contains(s.head.Vary, field) {
			return false
		}
	}
	return v.Store && !v.Terms.AlwaysRevalidate && (s.head.Terms.ForGuests() || !v.Terms.ForGuests())
}

// outdate purges an object whose version the origin no longer has, unless a newer one has taken its place.
func (s *sliced) outdate(c *Cache) {
	current := c.store.Find(store.Key(s.head.Key()), time.Now())
	if !s.head.Purged() && (current == nil || current.IsPart() && slicesOf(current, s.unit).version == s.version) {
		c.Purge(&purge.Selector{URLs: s.head.Locators[:1]})
	}
	c.store.Drop(s.head)
}

// runEnd returns where a run that begins with the first of a client's spans may end, at the edge of a slice.
// The spans of an open range start small, as players read a little and then seek.
func runEnd(spans []rules.Span, unit int64, open bool, sent int64) int64 {
	roundUp := func(offset int64) int64 { return (offset + unit - 1) / unit * unit }
	length, start, end := int64(maxRun), spans[0].Start/unit*unit, roundUp(spans[0].End)
	if open {
		if length = min(max(sent/runShare, minRun), maxRun); sent == 0 {
			length = unit
		}
	}
	for _, next := range spans[1:] {
		if next.Start < end+unit {
			end = roundUp(next.End)
		}
	}
	return min(end, start+max(length/unit, 1)*unit)
}

func rangeField(span rules.Span) string { return fmt.Sprintf("bytes=%d-%d", span.Start, span.End-1) }
