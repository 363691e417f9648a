package cache

import (
	"cmp"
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
	cache      *Cache
	route      *Route
	key        string
	locators   []string
	request    rules.Request
	leniency   rules.Leniency
	channels   Channels
	labeler    labeler
	publicURL  string
	credential string
	hintKeys   senderHints
	ownCodings bool // the origin gets the client's own Accept-Encoding
	validates  bool // the origin is asked whether old still holds
	reloads    bool
	old        *entry // the copy being renewed
	asked      time.Time
	purpose    purpose
	attempt    *collapse.Attempt[*reply] // nil when the request passes through

	order  *fillOrder
	number uint64 // of its beginning, among all fills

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
	failed      bool          // the origin did, whatever a handler has put in its place
	unusable    bool          // a 304 that does not confirm the old copy
	pause       time.Duration // that a failing origin asked for
	concerns    hintKey       // whose requests will fare the same, if it is for the leader only
	source      source
	leaderOnly  http.Header
	err         error // the handlers' answer, where that is not a reply
}

func (r *reply) originStatus() int {
	if r.revalidated {
		return http.StatusNotModified
	}
	return cmp.Or(r.Status, r.entry.status)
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
		leniency: v.Leniency, channels: v.Channels, labeler: v.chain, old: old, asked: time.Now(), purpose: purpose, attempt: attempt,
		publicURL: v.publicURL(), credential: v.sender().Credential(), ownCodings: true, reloads: v.reloads,
	}
	f.request.URL, f.request.Header, f.request.Edits = v.url(), v.r.Header.Clone(), v.chain.Edits(nil)
	f.hintKeys = v.cache.hintsOf(v.cache.store.hash(f.key), &f.request, f.credential)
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

func (f *fill) judge(x *rules.Exchange) rules.Verdict {
	verdict := f.route.Policy.Judge(x)
	// The client's own Accept-Encoding may name codings that its variant does not.
	miscoded := f.ownCodings && !rules.AcceptedCodings(f.request.Header).Covers(x.Header["Content-Encoding"])
	loops := rules.RedirectsToItself(rules.Head{Status: x.Status, Header: x.Header}, f.publicURL, f.locators, f.route.Query)
	if (miscoded || loops) && (verdict.Store || verdict.Audience > rules.LeaderOnly) {
		verdict.Audience, verdict.Store, verdict.Reason = rules.LeaderOnly, false, status.Status
	}
	return verdict
}

func (f *fill) exchange(code int, header http.Header) *rules.Exchange {
	x := &rules.Exchange{Request: &f.request, Status: code, Header: header, Asked: f.asked, Received: time.Now()}
	f.labeler.Label(x)
	return x
}

// describe judges the head of the origin's reply. It neither keeps nor changes the header.
func (f *fill) describe(code int, header http.Header) *reply {
	x := f.exchange(code, header)
	now := x.Received
	r := &reply{fill: f, length: rules.ContentLength(header)}
	r.pause, r.failed = x.Failure()
	if code == http.StatusNotModified && f.validates {
		r.revalidated = !r.failed && rules.Confirms(header, f.old.value("Etag"))
		r.unusable = !r.revalidated
	}
	if r.revalidated {
		merged := f.old.header()
		rules.Freshen(merged, header)
		code, header, r.length = f.old.status, merged, f.old.size
		x = f.exchange(code, header)
		for i, head := range x.Replaced {
			if head.Status == http.StatusNotModified {
				x.Replaced[i] = rules.Head{Status: code, Header: f.old.header()}
				rules.Freshen(x.Replaced[i].Header, head.Header)
			}
		}
	} else if code == http.StatusNoContent || code == http.StatusNotModified {
		r.length = 0
	}
	if len(header["Date"]) == 0 {
		header = header.Clone()
		header.Set("Date", now.UTC().Format(http.TimeFormat))
		x.Header = header
	}
	r.Verdict = f.judge(x)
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
	e.reloaded = f.reloads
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
	r.concerns = f.concerned(&r.Verdict)
	f.teach(&r.Verdict, now)
}

// settleOld ends the old copy on a definite answer that will not replace it, and spares it on a failure.
func (f *fill) settleOld(r *reply, now time.Time) {
	switch {
	case f.old == nil:
	case r.failed:
		f.old.noteFailure(now, r.pause)
		word := consult(f.channels, &f.route.Policy, f.old, now)
		if -extendedTTL(f.old.timeToLive(f.old.terms.Lifetime, now), word, now) < f.old.terms.OnError(f.leniency) {
			r.refuseStoring(status.OriginError)
			r.hasLifetime = false
		}
	case !f.valid():
		// The invalidation has dealt with it, and a soft one means it to stay.
	case f.request.Personal && r.Audience <= rules.Alike && !r.Store && !r.unusable && !rules.Withdrawn(r.Status):
		// One user's own page says nothing about the copy that everyone else gets.
		if f.purpose == inBackground {
			f.cache.hints.set(f.hintKeys.own, hint{sharing: shareNever}, now)
		}
	case !r.Store:
		f.cache.drop(f.old)
	default:
		f.old.trouble.Store(nil)
	}
}

// concerned returns the senders that a reply for the leader only says something about. A refusal, or a private
// reply where others get a shared one, is about one user.
func (f *fill) concerned(verdict *rules.Verdict) hintKey {
	if rules.Refusal(verdict.Status) || f.old != nil && !f.old.terms.AlwaysRevalidate {
		return f.hintKeys.own
	}
	return f.hintKeys.kind
}

// teach remembers what the verdict says about where later requests should go.
func (f *fill) teach(verdict *rules.Verdict, now time.Time) {
	hints, keys, code := &f.cache.hints, f.hintKeys, verdict.Status
	vary := hintKey{keys.kind.hash, varyFields}
	switch {
	case verdict.Audience == rules.LeaderOnly:
		// A failure, or the answer to one client's conditions, says nothing about the next reply.
		if code < http.StatusInternalServerError && !rules.OriginFailure(code) && verdict.Reason != status.Status {
			hints.set(f.concerned(verdict), hint{sharing: shareNever}, now)
		}
		return
	case verdict.Audience == rules.Alike:
		if known, _ := hints.get(keys.kind, now); known.sharing == shareNever && code < http.StatusMultipleChoices {
			hints.set(keys.kind, hint{sharing: shareAlike}, now)
		}
		return
	case verdict.Audience == rules.Everyone:
		return
	case len(verdict.Vary) > 0:
		hints.set(vary, hint{vary: verdict.Vary}, now)
		hints.clear(keys.kind, keys.own)
	default:
		hints.clear(vary, keys.kind, keys.own)
	}
	if f.credential != "" {
		hints.set(keys.kind, hint{shared: true}, now)
	}
}
