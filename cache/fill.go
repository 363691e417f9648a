package cache

import (
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// A reply with a larger header or more groups is not stored.
const (
	maxHeaderSize = 128 << 10
	maxGroups     = 1024
)

// fill turns an origin's reply into an entry.
type fill struct {
	cache    *Cache
	route    *Route
	key      string
	locators []string
	request  rules.Request
	leniency rules.Leniency
	channels Channels
	outer    func(code int, header http.Header) []string
	old      *entry // the copy being renewed
	asked    time.Time
	purpose  purpose
	attempt  *collapse.Attempt[*reply] // nil when the request passes through

	spoiledAt atomic.Uint64 // the epoch of the first invalidation that applies

	likenessOnce sync.Once
	likenessText string

	// Guarded by the index.
	groups      []string
	feed        string
	groupsKnown bool
	pending     []invalidation
}

type purpose int

const (
	forClient purpose = iota
	inBackground
)

// reply is what a flight's clients learn when its header arrives.
type reply struct {
	rules.Verdict
	fill        *fill
	origin      Fetch
	entry       *entry // its body and trailer are set only when the fill ends
	length      int64  // as announced, or -1
	variant     string
	hasLifetime bool
	revalidated bool
	source      source
	leaderOnly  http.Header
	err         error // the handlers' answer, where that is not a reply
}

func (r *reply) originStatus() int {
	if r.revalidated {
		return http.StatusNotModified
	}
	return r.entry.status
}

func (r *reply) reason() status.Reason {
	if r.Reason == status.None && !r.fill.valid() {
		return status.Invalidated
	}
	return r.Reason
}

func (r *reply) refuseStoring(reason status.Reason) {
	if r.Store {
		r.Store, r.Reason = false, reason
	}
}

// newFill begins a fill, which the caller must end with release.
func (v *visit) newFill(old *entry, attempt *collapse.Attempt[*reply], purpose purpose) *fill {
	f := &fill{
		cache: v.cache, route: v.Route, key: string(v.key), locators: v.locators(), request: *v.sender(),
		leniency: v.Leniency, channels: v.Channels, outer: v.Site.Outer(), old: old, asked: time.Now(), purpose: purpose, attempt: attempt,
	}
	f.request.URL, f.request.Header = v.url(), v.r.Header.Clone()
	v.cache.store.index.addFill(f)
	return f
}

func (f *fill) release() { f.cache.store.index.removeFill(f) }

// likeness is worked out once, however many followers compare themselves with the leader.
func (f *fill) likeness() string {
	f.likenessOnce.Do(func() { f.likenessText = rules.Likeness(&f.request) })
	return f.likenessText
}

func (f *fill) discard() {
	if f.attempt != nil {
		f.attempt.Discard()
	}
}

func (f *fill) judge(code int, header http.Header, now time.Time) rules.Verdict {
	return f.route.Policy.Judge(&rules.Exchange{
		Request: &f.request, Status: code, Header: header, Outer: f.outer(code, header), Asked: f.asked, Received: now,
	})
}

// receive judges the head of the origin's reply, and acts on the verdict.
func (f *fill) receive(code int, header http.Header) *reply {
	r := f.describe(code, header)
	f.accept(r)
	return r
}

// describe judges the head of the origin's reply. It neither keeps nor changes the header.
func (f *fill) describe(code int, header http.Header) *reply {
	now := time.Now()
	r := &reply{fill: f, length: rules.ContentLength(header)}
	if code == http.StatusNotModified && f.old != nil {
		merged := f.old.header()
		rules.Freshen(merged, header)
		code, header, r.revalidated, r.length = f.old.status, merged, true, f.old.size
	} else if code == http.StatusNoContent || code == http.StatusNotModified {
		r.length = 0
	}
	if len(header["Date"]) == 0 {
		header = header.Clone()
		header.Set("Date", now.UTC().Format(http.TimeFormat))
	}
	r.Verdict = f.judge(code, header, now)
	r.variant = string(rules.AppendVariant(nil, r.Vary, &f.request))
	r.hasLifetime = r.Store && !r.Terms.AlwaysRevalidate
	r.leaderOnly = rules.LeaderFields(header, r.Withheld)

	pairs := sharedFields(make([]string, 0, 64), header, r.leaderOnly)
	if age := header["Age"]; len(age) > 0 && !r.hasLifetime {
		pairs = append(pairs, "Age", age[0])
	}
	e := newEntry(f.key+r.variant, f.locators, pairs)
	e.status, e.asked, e.terms, e.vary, e.groups = code, f.asked, r.Terms, r.Vary, r.Groups
	contentType, named := header["Content-Type"]
	e.noSniff = named && len(contentType) == 0
	e.proxied = len(header["Via"])+len(header["Server"]) > 0
	e.compressible = r.Store && code == http.StatusOK && !e.terms.NoTransform && rules.Compressible(header)
	if r.revalidated {
		e.body, e.file, e.size, e.trailer, e.coded = f.old.body, f.old.file, f.old.size, f.old.trailer, f.old.coded
	}
	r.entry = e
	return r
}

// accept makes a reply the fill's own.
func (f *fill) accept(r *reply) {
	e, now := r.entry, time.Now()
	if f.purpose == inBackground {
		// An upstream cache may keep answering with a copy that is itself about to expire.
		e.rest = now.Sub(e.asked) + max(e.timeToLive(e.terms.Lifetime, now)/2, minBackoff)
	}
	if f.channels != nil && r.hasLifetime {
		_, e.feed, _ = f.channels.Follow(&e.terms.Channel)
	}
	f.cache.store.index.learnGroups(f, r.Groups, e.feed)
	switch {
	case !f.valid():
		r.refuseStoring(status.Invalidated)
	case r.length > f.cache.largestBody(), e.headerSize() > maxHeaderSize, len(e.groups) > maxGroups:
		r.refuseStoring(status.TooLarge)
	}
	f.settleOld(r, now)
	f.teach(&r.Verdict, e.status, now)
}

// settleOld ends the old copy on a definite answer that will not replace it, and spares it on a failure.
func (f *fill) settleOld(r *reply, now time.Time) {
	switch {
	case f.old == nil:
	case rules.OriginFailure(r.originStatus()):
		f.old.noteFailure(now)
		word := consult(f.channels, &f.route.Policy, f.old, now)
		if -extendedTTL(f.old.timeToLive(f.old.terms.Lifetime, now), word, now) < f.old.terms.OnError(f.leniency) {
			r.refuseStoring(status.OriginError)
			r.hasLifetime = false
		}
	case !f.valid():
		// The invalidation has dealt with it, and a soft one means it to stay.
	case f.purpose == inBackground && f.request.Personal && r.Audience == rules.LeaderOnly:
		// One user's own page says nothing about the copy that everyone else gets.
	case !r.Store:
		f.cache.drop(f.old)
	default:
		f.old.trouble.Store(nil)
	}
}

// teach remembers what the verdict says about where later requests should go.
func (f *fill) teach(verdict *rules.Verdict, code int, now time.Time) {
	hints, hash := &f.cache.hints, f.cache.store.hash(f.key)
	sharing := hintKey{hash, sharingTopic(f.request.Personal)}
	switch {
	case verdict.Audience == rules.LeaderOnly:
		// A failure, or the answer to one client's conditions, says nothing about the next reply.
		if code < http.StatusInternalServerError && verdict.Reason != status.Status {
			hints.set(sharing, hint{sharing: shareNever}, now)
		}
	case verdict.Audience == rules.Alike:
		if known, _ := hints.get(sharing, now); known.sharing == shareNever && code < http.StatusMultipleChoices {
			hints.set(sharing, hint{sharing: shareAlike}, now)
		}
	case verdict.Audience == rules.Everyone:
	case len(verdict.Vary) > 0:
		hints.set(hintKey{hash, varyFields}, hint{vary: verdict.Vary}, now)
		hints.clear(sharing)
	default:
		hints.clear(hintKey{hash, varyFields})
		hints.clear(sharing)
	}
}
