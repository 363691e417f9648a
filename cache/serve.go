package cache

import (
	"bytes"
	"io"
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// visit is one request's way through the cache.
type visit struct {
	Request
	cache   *Cache
	chain   handlerChain
	address rules.Address
	w       http.ResponseWriter
	r       *http.Request
	host    string // as the cache saw it, whatever later handlers do

	now    time.Time
	epoch  uint64 // invalidations before the request came
	key    []byte
	facts  rules.Request
	known  bool // facts has the sender
	noted  bool // the outcome is counted
	report status.Report

	vary      []string // the key's, as far as known
	stale     *entry   // a copy that needs the origin's word
	reloads   bool     // the client's reload overrules the copy's guessed lifetime
	staleTTL  time.Duration
	confirmed time.Time // when a channel last vouched for the copy that it extends

	hit      delivery // here and not on the stack: see Serve
	keySpace [192]byte
}

// Serve answers a request from the store, from a fetch that it shares, or by passing it on.
func (c *Cache) Serve(w http.ResponseWriter, r *http.Request, request Request) error {
	// HTTP/2 gives each request a new stack, and growing it past 8 KiB costs as much as the rest of a hit.
	// So the functions from here to the write keep small frames, and leave large values to helpers.
	v := new(visit)
	v.Request, v.cache, v.w, v.r = request, c, w, r
	v.host, v.facts.Header, v.chain = r.Host, r.Header, chainOf(request.Site)
	v.now, v.epoch = time.Now(), c.store.index.epoch.Load()
	if forward, reason := v.exemption(); reason != status.None {
		v.report.Forward = forward
		return v.pass(reason)
	}
	if served, err := v.serveStored(); served {
		return err
	}
	return v.serveMiss()
}

func (v *visit) serveMiss() error {
	if v.onlyIfCached() {
		v.report = status.Report{Outcome: status.Error, Reason: status.OnlyIfCached}
		v.announce()
		v.w.WriteHeader(http.StatusGatewayTimeout)
		return nil
	}
	return v.serveFromOrigin()
}

// exemption returns why the store has nothing to do with the request. Otherwise it builds the key.
func (v *visit) exemption() (status.Forward, status.Reason) {
	header := v.r.Header
	v.address = v.chain.Address()
	switch {
	case v.r.Method != http.MethodGet && v.r.Method != http.MethodHead:
		return status.ForwardMethod, status.Method
	case rules.Upgrades(header):
		return status.ForwardBypass, status.Upgrade
	case v.Bypass:
		return status.ForwardBypass, status.Bypass
	}
	switch rules.DropConnectionFields(header); {
	case len(header["If-Match"])+len(header["If-Unmodified-Since"]) > 0:
		return status.ForwardBypass, status.Precondition
	case rules.ForeignRange(header):
		return status.ForwardBypass, status.Range
	case hasBody(v.r):
		return status.ForwardBypass, status.RequestBody
	}
	if reason := rules.OuterProhibition(v.w.Header()["Cache-Control"]); reason != status.None {
		return status.ForwardBypass, reason
	}
	if v.Route.HonorClient && v.wishes().NoStore {
		return status.ForwardBypass, status.NoStore
	}
	if v.buildKey(); len(v.key) > maxKeySize {
		return status.ForwardBypass, status.LongURL
	}
	return "", status.None
}

func hasBody(r *http.Request) bool {
	if r.ContentLength >= 0 || r.ProtoMajor < 2 {
		return r.ContentLength != 0
	}
	// HTTP/3 gives every GET an unknown length, so only reading tells.
	first := make([]byte, 1)
	if n, _ := io.ReadFull(r.Body, first); n == 0 {
		return false
	}
	r.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(first), r.Body), r.Body}
	return true
}

// sender returns the request's facts with who sent it, which most hits never need.
func (v *visit) sender() *rules.Request {
	if !v.known {
		v.known = true
		v.chain.Identify(&v.facts)
		v.facts.Personal = v.Route.Policy.Personal(&v.facts)
	}
	return &v.facts
}

func (v *visit) appendVariant(dst []byte, vary []string) []byte {
	if len(vary) == 0 {
		return dst
	}
	if rules.VariesBySender(vary) {
		v.sender()
	}
	v.facts.Edits = v.chain.Edits(vary)
	return rules.AppendVariant(dst, vary, &v.facts)
}

// likeness returns a name that is equal for requests that look alike.
func (v *visit) likeness() string {
	v.facts.Edits = v.chain.Edits(nil)
	return rules.Likeness(v.sender())
}

// wishes returns the client's own Cache-Control.
func (v *visit) wishes() rules.Directives {
	if lines := v.r.Header["Cache-Control"]; len(lines) > 0 {
		return rules.ParseDirectives(lines)
	}
	wishes := rules.ParseDirectives(nil)
	wishes.NoCache = rules.ParseDirectives(v.r.Header["Pragma"]).NoCache
	return wishes
}

func (v *visit) onlyIfCached() bool {
	return len(v.r.Header["Cache-Control"]) > 0 && v.wishes().OnlyIfCached
}

// note counts the outcome, once, and tells the site.
func (v *visit) note() {
	if v.noted {
		return
	}
	v.noted = true
	v.cache.counters.count(&v.report)
	v.Site.Note(v.report)
	if v.Route.Log.Core().Enabled(zap.DebugLevel) {
		v.tellOutcome()
	}
}

func (v *visit) tellOutcome() {
	v.Route.Log.Debug("answered", v.storyFields(zap.Stringer("outcome", v.report.Outcome), zap.String("cache_status", v.report.String()))...)
}

// announce notes the outcome of a reply that send does not write.
func (v *visit) announce() {
	v.note()
	header := v.w.Header()
	header["Cache-Status"] = append(header["Cache-Status"], v.report.String())
}

// tell logs one step of the request's story.
func (v *visit) tell(step string, err error) {
	if line := v.Route.Log.Check(zap.DebugLevel, step); line != nil {
		line.Write(v.storyFields(zap.Error(err))...)
	}
}

func (v *visit) storyFields(more ...zap.Field) []zap.Field {
	return append(more, zap.String("url", v.url()), zap.String("client", v.r.RemoteAddr))
}
