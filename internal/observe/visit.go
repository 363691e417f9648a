package observe

import (
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
)

// minShared is how long after a storable response the others for its key are compared, though its copy may have expired.
const minShared = 10 * time.Minute

// Route is the part of a cache's config that decides what it would do.
type Route struct {
	Policy     *rules.Policy
	Slice      int64
	Compresses bool
}

// Request is one that is about to go to the origin.
type Request struct {
	Route    *Route
	Method   string
	Host     string
	URI      string // as the client sent it
	Locators []string
	// Key is empty if the cache would pass the request on. The fields below it are then not read.
	Key           string
	Facts         rules.Request // as the cache would have left them, after any stripping
	Cookies       []string      // before that
	RefreshWindow time.Duration
}

// Visit follows one request to its end. One goroutine at a time uses it.
type Visit struct {
	observer *Observer
	request  *Request
	asked    time.Time
	waited   time.Duration // for the header
	answered bool

	copy     uint64 // names the copy that the request would be served
	verdict  rules.Verdict
	storable bool
	cost     int64 // beside the body
	size     int64
	sized    bool // the size does not come from the bytes that pass
	packs    bool // it would be stored compressed
	text     *text
}

// Begin must be followed by End.
func (o *Observer) Begin(r *Request) *Visit {
	return &Visit{observer: o, request: r, asked: time.Now()}
}

// Answered is given the origin's final status and header, and a function that adds what the other handlers do to it.
// It keeps and changes neither.
func (v *Visit) Answered(code int, header http.Header, label func(*rules.Exchange)) {
	o, r, now := v.observer, v.request, time.Now()
	v.answered, v.waited = true, now.Sub(v.asked)
	if lines := header["Set-Cookie"]; len(lines) > 0 {
		o.comparer.noteCookies(r.Host, lines)
	}
	if !rules.SafeMethod(r.Method) {
		v.invalidate(code, header)
	}
	if r.Key == "" {
		return
	}
	x := &rules.Exchange{Request: &r.Facts, Status: code, Header: header, Asked: v.asked, Received: now}
	// The cache would have asked without the client's validators and Range.
	partial := code == http.StatusNotModified || code == http.StatusPartialContent
	if partial {
		x.Status = http.StatusOK
	}
	label(x)
	v.verdict = r.Route.Policy.Judge(x)
	v.storable = v.verdict.Store && !v.verdict.Terms.AlwaysRevalidate
	if !v.findCopy(now) {
		return
	}
	v.measure(code, header)
	switch _, failed := x.Failure(); {
	case failed:
	case partial || r.Method == http.MethodHead:
		o.comparer.skip(withoutBody)
	default:
		v.text = o.comparer.begin(v, code, header)
	}
}

func (v *Visit) invalidate(code int, header http.Header) {
	r := v.request
	selector := &purge.Selector{Host: rules.HostOf(r.Locators[0]), Groups: rules.GroupList(header["Cache-Group-Invalidation"])}
	if code < http.StatusBadRequest {
		selector.URLs = r.Locators
	}
	v.observer.Invalidate(selector)
}

// findCopy reports whether the response would be stored, or the request be served another's.
func (v *Visit) findCopy(now time.Time) bool {
	o, r := v.observer, v.request
	key := xxhash.Sum64String(r.Key)
	o.mu.Lock()
	shared, known := o.shared.Get(key)
	if v.storable {
		terms := &v.verdict.Terms
		shared, known = sharedKey{v.verdict.Vary, terms.ForGuests(), now.Add(max(terms.Lifetime, minShared))}, true
		o.shared.Add(key, shared)
	}
	o.mu.Unlock()
	if !known || now.After(shared.until) || shared.forGuests && r.Facts.Personal {
		return false
	}
	v.copy = max(xxhash.Sum64(rules.AppendVariant([]byte(r.Key), shared.vary, &r.Facts)), 1)
	return true
}

// measure works out the memory that the copy would take, as the store does.
func (v *Visit) measure(code int, header http.Header) {
	const perObject, perName = 768, 128
	r := v.request
	own := int64(perObject + len(r.Key))
	for _, name := range slices.Concat(r.Locators, v.verdict.Vary) {
		own += int64(perName + len(name))
	}
	v.cost = own
	if len(v.verdict.Vary) > 0 {
		v.cost += own // its marker
	}
	for _, group := range v.verdict.Groups {
		v.cost += int64(perName + len(group))
	}
	for name, lines := range header {
		for _, line := range lines {
			v.cost += int64(len(name) + len(line) + 2)
		}
	}
	v.packs = r.Route.Compresses && rules.Compressible(header) && rules.AcceptedCodings(r.Facts.Header) != 0
	switch part, known := rules.PartOf(code, header); {
	case code == http.StatusPartialContent && known && r.Route.Slice > 0:
		// A range counts as the slice that it begins in.
		v.copy = xxhash.Sum64String(strconv.FormatUint(v.copy, 16) + "/" + strconv.FormatInt(part.Start/r.Route.Slice, 16))
		v.size, v.sized, v.packs = min(part.Size, r.Route.Slice), true, false
	case code == http.StatusPartialContent:
		v.size, v.sized = part.Size, true
	case code == http.StatusNotModified:
		v.size, v.sized = unknownSize, true
	}
}

// WantsBody reports whether Write has any use for the body's bytes. If not, Count will do.
func (v *Visit) WantsBody() bool { return v.text != nil }

// Write is given each part of the body.
func (v *Visit) Write(p []byte) {
	v.Count(int64(len(p)))
	if v.text != nil && !v.text.add(p) {
		v.text = nil
	}
}

// Count is given the length of a part of the body that Write is not.
func (v *Visit) Count(n int64) {
	if !v.sized {
		v.size += n
	}
}

// End is told whether the response was whole.
func (v *Visit) End(whole bool) {
	o, r := v.observer, v.request
	if v.text != nil {
		v.text.end(whole)
	}
	if !v.answered {
		v.waited = time.Since(v.asked)
	}
	seen := sighting{copy: v.copy, personal: r.Facts.Personal, seconds: v.waited.Seconds(), cost: unknownSize}
	if v.storable && whole && v.size <= o.limits.LargestBody {
		terms := &v.verdict.Terms
		born := terms.Born.Sub(o.began)
		expiry := func(lifetime time.Duration) time.Duration { return born + lifetime - min(r.RefreshWindow, lifetime/2) }
		seen.storable, seen.forGuests, seen.forAll = true, expiry(terms.Lifetime), expiry(terms.Stated)
		seen.forHead = r.Method == http.MethodHead
	}
	if size := v.size; size != unknownSize {
		if v.packs {
			size = o.comparer.packedSize(size)
		}
		seen.cost = v.cost + size + min(size/8, 8<<10)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	seen.at, seen.asked = o.now(), v.asked.Sub(o.began)
	if v.copy != 0 {
		seen.purged = o.purges.last(r.Locators, v.verdict.Groups)
	}
	o.forecast.count(&seen)
}
