package rig

import (
	"cmp"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// Reply is one scripted answer. The zero value is an empty 200 that says nothing about caching.
type Reply struct {
	Status       int
	CacheControl string
	Age          int // seconds; ages a copy without waiting
	ETag         string
	Header       Lines
	Body         string
	Chunked      bool  // send no Content-Length
	Trailer      Lines // implies Chunked
	Hints        Lines // sent first, as 103 Early Hints
	Fault        Fault
	Handler      http.HandlerFunc // answers in place of the fields above
}

// Fault is a way for an origin to fail.
type Fault int

// The faults.
const (
	Drop  Fault = iota + 1 // close the connection without a response
	Hang                   // never answer
	Cut                    // close the connection halfway through the body
	Stall                  // fall silent halfway through the body
)

// Script chooses the response to a route's nth request, counted from 1.
type Script func(r *http.Request, n int) Reply

// Origin is a scripted HTTP server. It closes each connection after one response, because
// Go's transport silently repeats a request that fails on a reused one.
type Origin struct {
	t        testing.TB
	addr     string
	server   *http.Server
	closing  chan struct{}
	arrivals atomic.Int64

	mu     sync.Mutex // guards routes
	routes map[string]*Route
}

// NewOrigin starts an origin that stops with the test. Its port stays its own while it is down.
func NewOrigin(t testing.TB) *Origin {
	t.Helper()
	o := &Origin{t: t, addr: "127.0.0.1:" + FreePort(t), closing: make(chan struct{}), routes: map[string]*Route{}}
	o.Up()
	t.Cleanup(func() {
		close(o.closing)
		o.Down()
	})
	return o
}

// Addr is the origin's host and port.
func (o *Origin) Addr() string { return o.addr }

// Up listens again after Down, on the same port.
func (o *Origin) Up() {
	o.t.Helper()
	// A process that a parallel test is starting holds a copy of the last listener for a moment.
	var listener net.Listener
	var err error
	eventually(func() bool {
		listener, err = net.Listen("tcp", o.addr)
		return err == nil
	})
	Must(o.t, err)
	server := &http.Server{Handler: o}
	server.SetKeepAlivesEnabled(false)
	o.server = server
	go func() { _ = server.Serve(listener) }()
}

// Down closes the port and every connection.
func (o *Origin) Down() { _ = o.server.Close() }

// KeepAlive lets connections be reused, for tests that would otherwise run out of ports.
func (o *Origin) KeepAlive() { o.server.SetKeepAlivesEnabled(true) }

// Serve answers path with replies in turn, repeating the last. The path "*" takes every
// request that no other route does.
func (o *Origin) Serve(path string, replies ...Reply) *Route {
	return o.Script(path, func(_ *http.Request, n int) Reply { return replies[min(n, len(replies))-1] })
}

// Hold is Serve with requests held before the headers until Release.
func (o *Origin) Hold(path string, replies ...Reply) *Route { return o.Serve(path, replies...).Hold() }

// Script answers path from script. It replaces any earlier route for path, and its count.
func (o *Origin) Script(path string, script Script) *Route {
	route := &Route{t: o.t, path: path, script: script, closing: o.closing}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.routes[path] = route
	return route
}

// ServeHTTP makes an origin usable behind other protocols, such as FastCGI.
func (o *Origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.mu.Lock()
	route := cmp.Or(o.routes[r.URL.Path], o.routes["*"])
	o.mu.Unlock()
	if route == nil {
		o.arrivals.Add(1)
		http.Error(w, "no script for "+r.URL.Path, http.StatusTeapot)
		return
	}
	admission := route.admit(r)
	o.arrivals.Add(1)
	route.answer(w, r, admission)
}

// Seen is a request as the origin got it.
type Seen struct {
	Method, Host, URI string
	Header            http.Header
}

// recorded caps a route's record, so that a flood measures Caddy's memory and not ours.
const recorded = 2000

// Route is one scripted path of an origin.
type Route struct {
	t         testing.TB
	path      string
	script    Script
	closing   <-chan struct{}
	cancelled atomic.Int64

	mu      sync.Mutex // guards the fields below
	count   int
	seen    []Seen
	headers gate
	body    gate
}

// A gate holds requests until it is closed; a nil gate holds nobody.
type gate chan struct{}

func (g *gate) open() {
	if *g != nil {
		close(*g)
		*g = nil
	}
}

func (g *gate) shut() {
	if *g == nil {
		*g = make(gate)
	}
}

// An admission fixes on arrival which gates a request must pass.
type admission struct {
	n             int
	headers, body gate
}

func (rt *Route) admit(r *http.Request) admission {
	rt.mu.Lock()
	defer rt.mu.Unlock()
	rt.count++
	if len(rt.seen) < recorded {
		rt.seen = append(rt.seen, Seen{r.Method, r.Host, r.URL.RequestURI(), r.Header.Clone()})
	}
	return admission{rt.count, rt.headers, rt.body}
}

// pass reports whether the request got through g before Caddy gave it up.
func (rt *Route) pass(r *http.Request, g gate) bool {
	if g == nil {
		return true
	}
	select {
	case <-g:
		return true
	case <-r.Context().Done():
		rt.cancelled.Add(1)
	case <-rt.closing:
	}
	return false
}

func (rt *Route) answer(w http.ResponseWriter, r *http.Request, v admission) {
	reply := rt.script(r, v.n)
	switch reply.Fault {
	case Hang:
		v.headers = make(gate)
	case Stall:
		v.body = make(gate)
	}
	if !rt.pass(r, v.headers) || reply.Fault == Drop {
		hangUp(w)
		return
	}
	if reply.Handler != nil {
		reply.Handler(w, r)
		return
	}
	reply.writeHeader(w)
	rest := reply.Body
	if v.body != nil || reply.Fault == Cut || reply.Chunked {
		half := len(rest) / 2
		_, _ = io.WriteString(w, rest[:half])
		_ = http.NewResponseController(w).Flush()
		rest = rest[half:]
	}
	if !rt.pass(r, v.body) || reply.Fault == Cut {
		hangUp(w)
		return
	}
	_, _ = io.WriteString(w, rest)
	reply.Trailer.AddTo(w.Header())
}

// hangUp does not panic with ErrAbortHandler, as net/http/fcgi would not recover.
func hangUp(w http.ResponseWriter) {
	if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
		_ = conn.Close()
	}
}

func (reply Reply) writeHeader(w http.ResponseWriter) {
	header := w.Header()
	if reply.Hints != nil {
		reply.Hints.AddTo(header)
		w.WriteHeader(http.StatusEarlyHints)
		clear(header)
	}
	reply.Header.AddTo(header)
	fill := func(name, value string) {
		if value != "" && header.Get(name) == "" {
			header.Set(name, value)
		}
	}
	fill("Content-Type", "text/plain")
	fill("Cache-Control", reply.CacheControl)
	fill("ETag", reply.ETag)
	if reply.Age != 0 {
		fill("Age", strconv.Itoa(reply.Age))
	}
	for _, line := range reply.Trailer {
		name, _, _ := strings.Cut(line, ":")
		header.Add("Trailer", name)
	}
	if !reply.Chunked && reply.Trailer == nil {
		fill("Content-Length", strconv.Itoa(len(reply.Body)))
	}
	w.WriteHeader(cmp.Or(reply.Status, http.StatusOK))
}

func (rt *Route) locked(change func()) *Route {
	rt.mu.Lock()
	defer rt.mu.Unlock()
	change()
	return rt
}

// Hold makes requests from now on wait before the headers.
func (rt *Route) Hold() *Route { return rt.locked(rt.headers.shut) }

// HoldBody makes requests from now on wait after the first half of the body.
func (rt *Route) HoldBody() *Route { return rt.locked(rt.body.shut) }

// ReleaseHeaders ends Hold but not HoldBody.
func (rt *Route) ReleaseHeaders() { rt.locked(rt.headers.open) }

// Release ends both holds.
func (rt *Route) Release() {
	rt.locked(func() {
		rt.headers.open()
		rt.body.open()
	})
}

// Step waits for the route's nth request, answers those held before the headers, and
// holds the ones that come later.
func (rt *Route) Step(n int) {
	rt.t.Helper()
	rt.AwaitRequests(n)
	rt.locked(func() {
		rt.headers.open()
		rt.headers.shut()
	})
}

// Count is the number of requests so far.
func (rt *Route) Count() int {
	rt.mu.Lock()
	defer rt.mu.Unlock()
	return rt.count
}

// Requests returns the first requests, in order of arrival.
func (rt *Route) Requests() []Seen {
	rt.mu.Lock()
	defer rt.mu.Unlock()
	return slices.Clone(rt.seen)
}

// AwaitRequests waits until n requests have arrived. Under Hold, it proves that they are
// at the origin side by side.
func (rt *Route) AwaitRequests(n int) {
	rt.t.Helper()
	if !eventually(func() bool { return rt.Count() >= n }) {
		rt.t.Fatalf("gave up waiting for %d requests for %s; the origin saw %d", n, rt.path, rt.Count())
	}
}

// AwaitCancelled waits until Caddy has given up n requests that were held or hanging.
func (rt *Route) AwaitCancelled(n int) {
	rt.t.Helper()
	Await(rt.t, "a fetch of "+rt.path+" to be cancelled", func() bool { return rt.cancelled.Load() >= int64(n) })
}

// WantRequests asserts how many requests have arrived.
func (rt *Route) WantRequests(n int) {
	rt.t.Helper()
	if got := rt.Count(); got != n {
		rt.t.Errorf("the origin saw %d requests for %s, want %d", got, rt.path, n)
	}
}

// WantHeader asserts a header of the nth request, counted from 1. An empty value means absent.
func (rt *Route) WantHeader(n int, name, value string) {
	rt.t.Helper()
	seen := rt.Requests()
	if len(seen) < n {
		rt.t.Errorf("the origin saw %d requests for %s, want at least %d", len(seen), rt.path, n)
	} else if got := strings.Join(seen[n-1].Header.Values(name), ", "); got != value {
		rt.t.Errorf("request %d for %s had %s %q, want %q", n, rt.path, name, got, value)
	}
}
