package cache

import (
	"errors"
	"net/http"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/graphql"
	"github.com/corral/corral/internal/queue"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
	"github.com/corral/corral/internal/traffic"
)

// request is one client's request, with what the steps have found out about it.
type request struct {
	Request
	cache *Cache
	chain handlerChain
	w     http.ResponseWriter
	r     *http.Request
	now   time.Time // of its last lookup, or of its flight's answer
	epoch uint64    // the invalidations before it came

	target     target
	counted    traffic.URL
	sent       int64 // bytes of the response's body
	key        store.Key
	facts      rules.Request // see sender
	identified bool
	isStripped bool
	isQuery    bool         // its body is read, and part of its key
	document   graphql.Kind // see documentKind
	recorded   bool         // its outcome is counted
	waiting    bool         // for the origin, with no outcome yet
	lostBody   bool         // so a 304 might renew a copy that has none
	leftPass   bool         // its client left before the origin answered its pass
	lookups    uint8
	failedPass uint16 // the status for a pass whose failure a stale copy was to hide
	gaps       uint8  // how often it has found slices missing

	query    *query // nil unless some of its body is read
	found    found
	miss     *miss // nil until it needs the origin
	gap      *gap  // nil unless it has a head, and misses slices
	response response
	delivery delivery

	keySpace [192]byte
}

// spareRequests holds the requests of plain hits, which would be a fifth of their garbage.
var spareRequests = sync.Pool{New: func() any { return new(request) }}

func newRequest(c *Cache, w http.ResponseWriter, r *http.Request, settled *Request) *request {
	q, _ := spareRequests.Get().(*request)
	q.Request = *settled
	q.cache = c
	q.chain = chainOf(settled.Site, r)
	q.w, q.r = w, r
	q.facts.Header = r.Header
	q.epoch = c.store.Epoch()
	return q
}

// locate finds the URL that the request is for. It comes after any stripping.
func (q *request) locate() {
	q.target.secure, q.target.host, q.target.uri = q.r.TLS != nil, q.r.Host, q.OriginalURI
	q.target.Address = q.chain.Address()
	q.counted = q.cache.traffic.URL(q.target.clientHost(), q.target.uri)
}

// sender returns the request's facts with who sent it, which most hits never need.
func (q *request) sender() *rules.Request {
	if !q.identified {
		q.identified = true
		q.chain.Identify(&q.facts)
		q.facts.Personal = q.Route.Policy.Personal(q.facts.Header, q.facts.Identity) || q.Route.Policy.Personal(q.facts.Hidden, "")
	}
	return &q.facts
}

// withVariant adds to a key the name of the variant that the request selects.
func (q *request) withVariant(key store.Key, vary []string) store.Key {
	if len(vary) == 0 {
		return key
	}
	if rules.VariesBySender(vary) {
		q.sender()
	}
	q.facts.Edits = q.chain.Edits(vary)
	return rules.AppendVariant(key, vary, &q.facts)
}

// likeness returns a name that is equal for requests that look alike.
func (q *request) likeness() string {
	q.facts.Edits = q.chain.Edits(nil)
	return rules.Likeness(q.sender())
}

func (q *request) hasCacheControl() bool {
	return len(q.r.Header["Cache-Control"])+len(q.r.Header["Pragma"]) > 0
}

func (q *request) clientCacheControl() rules.Directives {
	if lines := q.r.Header["Cache-Control"]; len(lines) > 0 {
		return rules.ParseDirectives(lines)
	}
	directives := rules.ParseDirectives(nil)
	directives.NoCache = rules.ParseDirectives(q.r.Header["Pragma"]).NoCache
	return directives
}

func (q *request) onlyIfCached() bool {
	return q.hasCacheControl() && q.clientCacheControl().OnlyIfCached
}

// leaveFlight gives up the request's seat, if it has one.
func (q *request) leaveFlight() {
	if m := q.miss; m != nil && m.seat != nil {
		m.seat.Leave()
		m.seat = nil
	}
}

// end gives up what a miss has held, and counts what was sent.
func (q *request) end() {
	q.leaveFlight()
	if q.miss != nil {
		q.miss.hold(nil)
	}
	q.query.release()
	q.setWaiting(false)
	if q.sent > 0 {
		q.counted.Sent(q.sent)
	}
	// Any other request may have started work that still refers to it.
	if q.miss == nil && q.found.freshness == fresh && !q.found.object.IsPart() {
		*q = request{}
		spareRequests.Put(q)
	}
}

// setWaiting keeps the count of the requests that the origin has yet to answer.
func (q *request) setWaiting(waiting bool) {
	switch {
	case waiting && !q.waiting && !q.recorded:
		q.waiting = true
		q.counted.AddWaiting(1)
	case !waiting && q.waiting:
		q.waiting = false
		q.counted.AddWaiting(-1)
	}
}

// countSent counts body bytes, which are saved unless the request's own fetch brought them.
func (q *request) countSent(outcome status.Outcome, bytes int64) {
	q.sent += bytes
	if outcome != status.Miss {
		q.cache.counters.savedBytes.Add(bytes)
	}
}

// recordOutcome counts the response's outcome, once, and tells the site.
func (q *request) recordOutcome() {
	if q.recorded {
		return
	}
	q.recorded = true
	result := q.result()
	q.cache.counters.count(&q.response.report, result)
	counted := &q.counted
	if q.waiting {
		counted = counted.Placed() // its time at the origin may have won its host a place
	}
	counted.Answered(&q.response.report)
	counted.Got(result)
	q.setWaiting(false)
	q.Site.Note(q.response.report)
	if q.Route.Log.Core().Enabled(zap.DebugLevel) {
		q.debugOutcome(&q.response.report)
	}
}

// result says what the client gets, once the response is settled.
func (q *request) result() traffic.Result {
	r := &q.response
	code := r.code
	if r.object != nil {
		code = r.object.Status
	} else if r.got != nil {
		code = r.got.object.Status
	}
	switch outcome := r.report.Outcome; {
	case outcome == status.Gone, q.leftPass:
		return traffic.Gone
	case r.err != nil && errors.Is(r.err, queue.ErrShed):
		return traffic.Shed
	case code == 0, code >= http.StatusInternalServerError:
		return traffic.Failed
	case outcome == status.Hit, outcome == status.Collapsed:
		return traffic.Spared
	case outcome != status.Stale:
		return traffic.Served
	case r.report.Forward != "" && (q.failedPass != 0 || q.miss != nil && q.miss.own != nil):
		return traffic.ServedStale
	}
	return traffic.SparedStale
}

// setCacheStatus records the outcome of a response whose header is not an object's.
func (q *request) setCacheStatus() {
	q.recordOutcome()
	header := q.w.Header()
	header["Cache-Status"] = append(header["Cache-Status"], q.response.report.String())
}

func (q *request) debugOutcome(report *status.Report) {
	q.Route.Log.Debug("answered", q.logFields(zap.Stringer("outcome", report.Outcome), zap.String("cache_status", report.String()))...)
}

func (q *request) debug(message string, err error) {
	if line := q.Route.Log.Check(zap.DebugLevel, message); line != nil {
		line.Write(q.logFields(zap.Error(err))...)
	}
}

func (q *request) logFields(more ...zap.Field) []zap.Field {
	return append(more, zap.String("url", q.target.url()), zap.String("client", q.r.RemoteAddr))
}
