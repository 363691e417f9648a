package cache

import (
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/graphql"
	"github.com/corral/corral/internal/outage"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/slice"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
	"github.com/corral/corral/internal/store/disk"
	"github.com/corral/corral/internal/traffic"
)

// fill judges an origin's response and commits it to the store. Its steps are open, judge, accept and commit.
type fill struct {
	cache      *Cache
	route      *Route
	leniency   rules.Leniency
	channels   Channels
	labeler    labeler
	target     target
	counted    traffic.URL
	locators   []string
	request    rules.Request // as the origin gets it
	sender     senderKeys
	asked      time.Time
	ticket     *store.Ticket
	place      place
	attempt    *collapse.Attempt[*fetched]     // nil for a passed request
	watched    *outage.Request                 // nil unless it counts towards an outage
	heldLeases atomic.Pointer[[2]*fleet.Lease] // for which other nodes may wait; either may be nil
	running    atomic.Pointer[slice.Run]       // its body, if that is in slices
	progress   atomic.Uint32                   // a fetchState, if it is a fetch's

	document   graphql.Kind
	background bool
	reloads    bool // a client's reload is the cause
	validates  bool // the origin is asked whether the old copy still holds
	head       bool // the origin gets a HEAD
	ranged     bool // the origin is asked for slices
	ownCodings bool // the origin gets the client's own Accept-Encoding

	likenessOnce sync.Once
	likenessText string
}

// open takes the fill's ticket, which the caller must abort at the end. The old copy may be nil.
func (f *fill) open(q *request, sender senderKeys, old *store.Object) {
	f.cache = q.cache
	f.route, f.leniency, f.channels = q.Route, q.Leniency, q.Channels
	f.labeler = q.chain
	f.target, f.locators = q.target, q.target.locators(q.Route.Query)
	f.counted = q.counted
	f.sender = sender
	f.asked = time.Now()
	f.reloads = q.found.freshness == tooOldForClient || q.found.freshness == tooShort
	f.request = *q.sender()
	f.request.URL = q.target.url()
	f.request.Header = q.r.Header.Clone()
	f.request.Edits = q.chain.Edits(nil)
	if public := q.target.Address; public.ForwardedHost != "" || public.ForwardedProto != "" {
		f.request.PublicURL = q.target.publicURL()
	}
	f.request.Post = q.r.Method == http.MethodPost
	f.document = q.documentKind()
	f.request.Paths = q.Route.Policy.MatchPaths(q.r)
	key := q.key
	if f.head {
		key = q.headKey()
	}
	f.ticket = q.cache.store.Begin(key, f.locators, old, f)
}

func (f *fill) state() fetchState { return fetchState(f.progress.Load()) }

func (f *fill) moveTo(state fetchState) { f.progress.Store(uint32(state)) }

// detachedHeader returns the request's header for the origin's handlers to own, without what belongs to the client's body.
func (f *fill) detachedHeader() http.Header {
	header := f.request.Header.Clone()
	delete(header, "Content-Length")
	delete(header, "Expect")
	return header
}

// Invalidated implements store.Watcher. Only clients that came before the invalidation still get the response.
func (f *fill) Invalidated() {
	if f.attempt != nil {
		f.attempt.Close()
		f.attempt.Discard()
	}
	if run := f.running.Load(); run != nil {
		f.cache.runs.Remove(run)
	}
}

// likeness is worked out once, however many followers compare themselves with the leader.
func (f *fill) likeness() string {
	f.likenessOnce.Do(func() { f.likenessText = rules.Likeness(&f.request) })
	return f.likenessText
}

func (f *fill) exchange(code int, header http.Header) *rules.Exchange {
	x := &rules.Exchange{Request: &f.request, Status: code, Header: header, Asked: f.asked, Received: time.Now()}
	if f.channels != nil {
		x.Channels = f
	}
	f.labeler.Label(x)
	for i, head := range x.Replaced {
		if f.ranged && head.Status == http.StatusPartialContent {
			x.Replaced[i].Status = http.StatusOK
		}
	}
	return x
}

// Follows implements rules.Follower.
func (f *fill) Follows(terms rules.ChannelTerms) bool {
	channel, _, _ := f.channels.Follow(&terms)
	return channel != nil
}

// renewal returns the exchange as it would be had the origin sent the old copy again, and not a 304.
func (f *fill) renewal(notModified http.Header) *rules.Exchange {
	old := f.ticket.Old()
	renewed := func(notModified http.Header) http.Header {
		header := old.CloneHeader()
		rules.Freshen(header, notModified)
		return header
	}
	x := f.exchange(old.WholeStatus(), renewed(notModified))
	x.Renews = &rules.Renewed{Vary: old.Vary, ForGuests: old.Terms.ForGuests()}
	for i, head := range x.Replaced {
		if head.Status == http.StatusNotModified {
			x.Replaced[i] = rules.Head{Status: old.WholeStatus(), Header: renewed(head.Header)}
		}
	}
	return x
}

// judge applies the rules to the status and header of the origin's response. It has no effect, and neither keeps nor changes the header.
func (f *fill) judge(code int, header http.Header) *fetched {
	x := f.exchange(code, header)
	got := &fetched{fill: f, length: rules.ContentLength(header), setsCookie: len(header["Set-Cookie"]) > 0}
	got.retryAfter, got.failed = x.Failure()
	if code == http.StatusNotModified && f.validates {
		got.revalidated = !got.failed && rules.Confirms(header, f.ticket.Old().Header.Validators(), x.Received)
		got.unconfirmed = !got.revalidated
	}
	if got.revalidated {
		x, got.length = f.renewal(header), f.ticket.Old().Size
	} else if code == http.StatusNoContent || code == http.StatusNotModified {
		got.length = 0
	}
	got.Verdict = f.route.Policy.Judge(x)
	if (got.Store || got.Audience > rules.LeaderOnly) && f.suitsLeaderOnly(x) {
		got.Audience, got.Store, got.Reason = rules.LeaderOnly, false, status.Status
	}
	got.hasLifetime = got.Store && !got.Terms.AlwaysRevalidate
	// A passed request has no followers, and its client gets the origin's own header.
	if f.attempt != nil || got.Store {
		f.makeObject(got, x)
	}
	if f.head {
		judgeHead(got)
	} else if old := f.ticket.Old(); code == http.StatusOK && got.length >= 0 && (f.ranged || old != nil && old.IsPart()) {
		got.nameVersion(got.length)
	}
	return got
}

// suitsLeaderOnly finds a redirect to the key itself, and a coding that the request's variant does not name.
func (f *fill) suitsLeaderOnly(x *rules.Exchange) bool {
	return x.Status/100 == 3 && rules.RedirectsToItself(x.Header, f.target.publicURL(), f.locators, f.route.Query) ||
		f.ownCodings && !rules.AcceptedCodings(f.request.Header).Covers(x.Header["Content-Encoding"])
}

func (f *fill) makeObject(got *fetched, x *rules.Exchange) {
	header := x.Header
	if len(header["Date"]) == 0 {
		header = header.Clone()
		header.Set("Date", x.Received.UTC().Format(http.TimeFormat))
	}
	got.variant = string(rules.AppendVariant(nil, got.Vary, &f.request))
	got.leaderOnly = rules.LeaderFields(header, got.Withheld)
	pairs := sharedFields(make([]string, 0, 64), header, got.leaderOnly)
	if age := header["Age"]; len(age) > 0 && !got.hasLifetime {
		pairs = append(pairs, "Age", age[0])
	}
	if length := header["Content-Length"]; len(length) > 0 && f.head {
		pairs = append(pairs, "Content-Length", length[0])
	}
	o := f.ticket.NewObject(got.variant, got.Groups, got.Vary, pairs)
	o.Status, o.Terms = x.Status, got.Terms
	o.Asked, o.Reloaded = f.asked, f.reloads
	o.TookSeconds = uint16(min(x.Received.Sub(f.asked)/time.Second+2, math.MaxUint16))
	contentType, named := header["Content-Type"]
	o.NoSniff = named && len(contentType) == 0
	o.Proxied = len(header["Via"])+len(header["Server"]) > 0
	o.Compressible = got.Store && x.Status == http.StatusOK && !o.Terms.NoTransform && rules.Compressible(header)
	got.object = o
	if got.revalidated {
		old := f.ticket.Old()
		o.ShareBody(old)
		if old.IsPart() {
			o.Status, o.Compressible = old.Status, false
		}
	}
}

// sharedFields appends the names and values that every client gets, sorted by name.
func sharedFields(pairs []string, header, leaderOnly http.Header) []string {
	names := make([]string, 0, 32)
	for name := range header {
		if name != "Age" && name != "Content-Length" && leaderOnly[name] == nil &&
			!rules.HopByHop(header, name) && !strings.HasPrefix(name, http.TrailerPrefix) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	for _, name := range names {
		for _, value := range header[name] {
			pairs = append(pairs, name, value)
		}
	}
	return pairs
}

// accept acts on the verdict: for the ticket, for the old copy and for the predictor.
func (f *fill) accept(got *fetched) {
	now, old := time.Now(), f.ticket.Old()
	if o := got.object; o != nil {
		if f.background {
			// An upstream cache may keep answering with a copy that is itself about to expire.
			o.Quiet = now.Sub(o.Asked) + max(o.TTL(o.Terms.Lifetime, now)/2, minBackoff)
		}
		if f.channels != nil && got.hasLifetime {
			var maxAge time.Duration
			_, o.Feed, maxAge = f.channels.Follow(&o.Terms.Channel)
			// A lookup knows only the max_ttl without conditions.
			if got.MaxTTL > 0 && got.MaxTTL != f.route.Policy.MaxTTL && maxAge > got.MaxTTL {
				o.Terms.Channel.MaxAge = got.MaxTTL
			}
		}
		if got.hasLifetime {
			// This also has the channel read what history the copy will need.
			got.unfollowed = consult(f.channels, &f.route.Policy, o, now).unfollowed
		}
		f.ticket.SetGroups(o.Groups, o.Feed)
		switch {
		case !f.ticket.Valid():
			got.refuseStoring(status.Invalidated)
		case got.length > f.cache.store.LargestBody(), !o.HeadFits():
			got.refuseStoring(status.TooLarge)
		}
	}
	// A refusal, or a private response where others get a shared one, is about one user.
	got.concerns = f.sender.kind
	if rules.Refusal(got.Status) || old != nil && !old.Terms.AlwaysRevalidate {
		got.concerns = f.sender.own
	}
	if old != nil {
		f.settleOld(old, got, now)
	} else if got.Store {
		_, query, _ := strings.Cut(f.target.uri, "?")
		f.counted.Stored(f.route.Query.Query(query), got.Vary, f.request.Header)
	}
	f.cache.predictor.record(f.sender, got, now)
	if f.route.Strips && !got.Store && mayCarryQuery(got) {
		f.cache.predictor.set(f.sender.redirect(), prediction{}, now)
	}
}

// settleOld ends the old copy on a definite answer that will not replace it, and spares it on a failure.
func (f *fill) settleOld(old *store.Object, got *fetched, now time.Time) {
	if old.IsPart() {
		f.noteVersion(old, got, now)
	}
	switch {
	case got.failed && isError(old):
		f.cache.store.Drop(old)
	case got.failed:
		old.RecordFailure(now, got.retryAfter)
		word := consult(f.channels, &f.route.Policy, old, now)
		if -word.ttl(old.TTL(old.Terms.Lifetime, now), now) < old.Terms.OnError(f.leniency) {
			got.refuseStoring(status.OriginError)
			got.hasLifetime = false
		}
	case got.aboutOneRange, !f.renews(old):
	case !got.Store && old.IsPart() && got.slices.SameBytes(new(slicesOf(old, f.route.Slice))):
		// The slices still hold, though this body is too large or not the part that was asked.
	case !f.ticket.Valid():
		// The invalidation has dealt with it, and a soft one means it to stay.
	case got.Store:
		old.ClearFailures()
	case f.request.Personal && got.Audience <= rules.Alike && !got.unconfirmed && !rules.Withdrawn(got.Status):
		// One user's own page says nothing about the copy that everyone else gets.
		if f.background {
			f.cache.predictor.set(f.sender.own, prediction{scope: shareNever}, now)
		}
	default:
		f.cache.store.Drop(old)
	}
}

// newBody returns the body for a response that is arriving.
func (f *fill) newBody(got *fetched) *collapse.Body {
	body := f.cache.space.NewBody(got.length)
	if got.Store {
		body.SpoolTo(func() (collapse.File, error) { return f.cache.store.NewDraft() })
	}
	return body
}

// fits reports whether all that was written to a body can still be stored.
func (f *fill) fits(body *collapse.Body) bool {
	size, whole := body.Held()
	return whole && size <= f.cache.store.LargestBody()
}

// commit stores a response whose body is whole. The body is nil if the object already has it.
func (f *fill) commit(got *fetched, body *collapse.Body) {
	if !got.Store {
		return
	}
	stored := false
	commit := func() { stored = f.ticket.Commit(got.object, f.attempt != nil && f.attempt.Seats() > 1) }
	if body == nil {
		commit()
	} else if f.fits(body) {
		f.withBody(got, body, commit)
	}
	if old := f.ticket.Old(); f.renews(old) && (!stored || old.Key() != got.object.Key()) && f.ticket.Valid() {
		f.cache.store.Drop(old)
	}
}

// withBody gives the object its body, and then commits, unless no tier can take the body.
func (f *fill) withBody(got *fetched, body *collapse.Body, commit func()) {
	size, _ := body.Held()
	spool := body.Spooled()
	if draft, onDisk := spool.(*disk.Draft); onDisk {
		got.object.SetFile(draft, size)
		commit()
		return
	}
	if size > f.cache.store.Limits().ObjectSize {
		return
	}
	// A buffer of the announced length becomes the stored body. Any other is copied.
	if spool == nil && got.length >= 0 {
		size = 0
	}
	f.cache.store.Move(size, func() {
		bytes, err := body.Bytes()
		if err != nil {
			f.route.Log.Error("cannot read a spooled body back", zap.String("url", f.request.URL), zap.Error(err))
			return
		}
		f.ticket.SetBody(got.object, bytes)
		commit()
	})
}

func (f *fill) logPanic(cause any) error {
	err := fmt.Errorf("%w: %v", errPanic, cause)
	f.route.Log.Error("panic in a fetch", zap.String("url", f.request.URL), zap.Error(err), zap.Stack("stack"))
	return err
}
