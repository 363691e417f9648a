package rig

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Request is what a client sends.
type Request struct {
	// Target is a path or a URL, after an optional method: "/page", "HEAD /page".
	// It may use the variables of [Config].
	Target string
	Header Lines // may include Host
	Body   string
	Via    *http.Client // by default the site's HTTP/1.1 client
	Stalls bool         // read nothing past the headers until Resume
}

// Ask is short for a Request with a target and header lines.
func Ask(target string, header ...string) Request { return Request{Target: target, Header: header} }

// Response is what a client got.
type Response struct {
	Status  int
	Header  http.Header
	Trailer http.Header
	Hints   http.Header // from 1xx responses
	Body    string
	Err     error // why the exchange did not end cleanly
}

// Call is a request under way or finished. Its Want methods wait for the end.
type Call struct {
	t        testing.TB
	name     string
	cancel   context.CancelFunc
	resume   chan struct{}
	done     chan struct{}
	answered atomic.Bool // the headers came, or never will
	received atomic.Int64
	response Response // readable once done is closed
}

// Send starts a request and returns at once.
func (s *Site) Send(r Request) *Call {
	s.t.Helper()
	ctx, cancel := context.WithCancel(s.calls)
	call := &Call{t: s.t, name: r.Target, cancel: cancel, done: make(chan struct{})}
	if r.Stalls {
		call.resume = make(chan struct{})
	}
	request, err := s.build(ctx, r)
	Must(s.t, err)
	if r.Via == nil {
		r.Via = s.client
	}
	go call.run(r.Via, request)
	return call
}

func (s *Site) build(ctx context.Context, r Request) (*http.Request, error) {
	method, target, found := strings.Cut(r.Target, " ")
	if !found {
		method, target = http.MethodGet, method
	}
	request, err := http.NewRequestWithContext(ctx, method, s.URL(target), strings.NewReader(r.Body))
	if err != nil {
		return nil, err
	}
	r.Header.AddTo(request.Header)
	if host := request.Header.Get("Host"); host != "" {
		request.Host = host
	} else if request.URL.Scheme == "https" {
		request.Host = serverName
	}
	return request, nil
}

func (c *Call) run(client *http.Client, request *http.Request) {
	defer close(c.done)
	defer c.cancel()
	// A cancelled transport can still report a 1xx after Do has returned.
	var hints atomic.Pointer[http.Header]
	ctx := httptrace.WithClientTrace(request.Context(), &httptrace.ClientTrace{
		Got1xxResponse: func(_ int, header textproto.MIMEHeader) error {
			hints.Store(new(http.Header(header).Clone()))
			return nil
		},
	})
	response, err := client.Do(request.WithContext(ctx))
	c.answered.Store(true)
	if err != nil {
		c.response.Err = err
		return
	}
	defer func() { _ = response.Body.Close() }()
	if c.resume != nil {
		select {
		case <-c.resume:
		case <-ctx.Done():
		}
	}
	var body strings.Builder
	_, err = io.Copy(tally{&body, &c.received}, response.Body)
	c.response = Response{Status: response.StatusCode, Header: response.Header, Trailer: response.Trailer, Body: body.String(), Err: err}
	if header := hints.Load(); header != nil {
		c.response.Hints = *header
	}
}

type tally struct {
	to    io.Writer
	bytes *atomic.Int64
}

func (t tally) Write(p []byte) (int, error) {
	t.bytes.Add(int64(len(p)))
	return t.to.Write(p)
}

// Get makes one request from start to end, with no fetch in progress before or after it.
// While the origin holds a fetch, use Go.
func (s *Site) Get(target string, header ...string) *Call {
	s.t.Helper()
	s.Settle()
	call := s.Send(Ask(target, header...))
	call.Wait()
	s.Settle()
	return call
}

// Go starts a request and returns once it has been answered, has reached an origin or has
// joined a fetch. So the first Go on a cold key is its leader.
func (s *Site) Go(target string, header ...string) *Call {
	s.t.Helper()
	return s.Lead(Ask(target, header...))
}

// Lead is Go for any Request.
func (s *Site) Lead(r Request) *Call {
	s.t.Helper()
	arrivals := func() int64 { return s.Origin.arrivals.Load() + s.Origin2.arrivals.Load() }
	arrived, before, sent := arrivals(), s.Stats(), time.Now()
	call := s.Send(r)
	Await(s.t, r.Target+" to arrive", func() bool {
		hasArrival := arrivals() > arrived
		now := s.Stats()
		// An arrival may be that of an earlier fetch, unless there is none or this request was passed on.
		// A request that the cache never sees leaves no other sign.
		isOwn := len(before.Fetches) == 0 || now.OriginKinds["pass"] > before.OriginKinds["pass"] || time.Since(sent) > time.Second
		return call.answered.Load() || now.Clients() > before.Clients() || hasArrival && isOwn
	})
	return call
}

// Wait returns the response once the exchange has ended.
func (c *Call) Wait() Response {
	c.t.Helper()
	Await(c.t, c.name+" to end", c.Done)
	return c.response
}

// Done reports whether the exchange has ended.
func (c *Call) Done() bool {
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

// AwaitBytes waits until the client has the headers and n bytes of the body.
func (c *Call) AwaitBytes(n int) {
	c.t.Helper()
	Await(c.t, fmt.Sprintf("%d bytes of %s", n, c.name), func() bool {
		return c.answered.Load() && c.received.Load() >= int64(n)
	})
}

// Disconnect drops the client. [Site.AwaitClients] tells when Caddy has noticed.
func (c *Call) Disconnect() {
	c.cancel()
	<-c.done
}

// Resume lets a client that stalls read on.
func (c *Call) Resume() { close(c.resume) }

// WantStatus asserts a clean end with this status.
func (c *Call) WantStatus(status int) *Call {
	c.t.Helper()
	if got := c.Wait(); got.Err != nil || got.Status != status {
		c.t.Fatalf("%s: got %v, want %d", c.name, got, status)
	}
	return c
}

// Want asserts a clean end with this status and body.
func (c *Call) Want(status int, body string) *Call {
	c.t.Helper()
	if got := c.Wait(); got.Err != nil || got.Status != status || got.Body != body {
		c.t.Fatalf("%s: got %v, want %d %s", c.name, got, status, brief(body))
	}
	return c
}

// WantBroken asserts that the client could tell that the exchange failed.
func (c *Call) WantBroken() {
	c.t.Helper()
	if got := c.Wait(); got.Err == nil {
		c.t.Fatalf("%s: got a clean end, %v", c.name, got)
	}
}

// WantHeader asserts a header's lines, joined by commas. An empty value means absent.
func (c *Call) WantHeader(name, value string) *Call {
	c.t.Helper()
	if got := strings.Join(c.Wait().Header.Values(name), ", "); got != value {
		c.t.Fatalf("%s: got %s %q, want %q", c.name, name, got, value)
	}
	return c
}

// WantCache asserts parameters of Corral's Cache-Status member, such as "hit" or
// "fwd=stale". A leading "!" asserts absence.
func (c *Call) WantCache(params ...string) *Call {
	c.t.Helper()
	got := c.Wait()
	for _, param := range params {
		name, absent := strings.CutPrefix(param, "!")
		if got.Cache(name) == absent {
			c.t.Fatalf("%s: got %v, want %s", c.name, got, param)
		}
	}
	return c
}

// Cache reports whether Corral's Cache-Status member has param, given with or without its value.
func (r Response) Cache(param string) bool {
	_, member, _ := strings.Cut(strings.Join(r.Header.Values("Cache-Status"), ", "), "corral;")
	return slices.ContainsFunc(strings.Split(member, ";"), func(got string) bool {
		got = strings.TrimSpace(got)
		return got == param || strings.HasPrefix(got, param+"=")
	})
}

func (r Response) String() string {
	text := fmt.Sprintf("%d %s %q", r.Status, brief(r.Body), r.Header.Values("Cache-Status"))
	if r.Err != nil {
		text += ", then " + r.Err.Error()
	}
	return text
}

// Herd is many calls at once.
type Herd []*Call

// Herd starts n equal requests and returns at once.
func (s *Site) Herd(n int, target string, header ...string) Herd {
	s.t.Helper()
	return s.HerdEach(n, func(int) Request { return Ask(target, header...) })
}

// HerdEach starts n requests and returns at once.
func (s *Site) HerdEach(n int, request func(i int) Request) Herd {
	s.t.Helper()
	herd := make(Herd, n)
	for i := range herd {
		herd[i] = s.Send(request(i))
	}
	return herd
}

// Follow starts n equal requests and returns once all are attached to a fetch.
func (s *Site) Follow(n int, target string, header ...string) Herd {
	s.t.Helper()
	return s.FollowEach(n, func(int) Request { return Ask(target, header...) })
}

// FollowEach starts n requests and returns once all are attached to a fetch.
func (s *Site) FollowEach(n int, request func(i int) Request) Herd {
	s.t.Helper()
	attached := s.Stats().Clients()
	herd := s.HerdEach(n, request)
	s.AwaitClients(attached + n)
	return herd
}

// Want asserts every call's status and body.
func (h Herd) Want(status int, body string) Herd {
	for _, call := range h {
		call.t.Helper()
		call.Want(status, body)
	}
	return h
}

// WantHeader asserts a header of every call.
func (h Herd) WantHeader(name, value string) Herd {
	for _, call := range h {
		call.t.Helper()
		call.WantHeader(name, value)
	}
	return h
}

// WantCache asserts every call's Cache-Status.
func (h Herd) WantCache(params ...string) Herd {
	for _, call := range h {
		call.t.Helper()
		call.WantCache(params...)
	}
	return h
}

// WantBroken asserts that no call ended cleanly.
func (h Herd) WantBroken() {
	for _, call := range h {
		call.t.Helper()
		call.WantBroken()
	}
}

// AwaitBytes waits until every client has the headers and n bytes of the body.
func (h Herd) AwaitBytes(n int) {
	for _, call := range h {
		call.t.Helper()
		call.AwaitBytes(n)
	}
}

// Disconnect drops every client.
func (h Herd) Disconnect() {
	for _, call := range h {
		call.Disconnect()
	}
}

// Flood makes n requests over a few kept connections and asserts that each gets a 200
// with the body that exchange gives for it.
func (s *Site) Flood(n int, exchange func(i int) (r Request, body string)) {
	s.t.Helper()
	const connections = 8
	client := s.newClient(&http.Transport{DisableCompression: true, MaxIdleConnsPerHost: connections})
	defer client.CloseIdleConnections()
	client.Timeout = patience
	var next atomic.Int64
	var workers sync.WaitGroup
	for range connections {
		workers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				r, body := exchange(i)
				if err := s.check(client, r, body); err != nil {
					s.t.Errorf("%s: %v", r.Target, err)
					return
				}
			}
		})
	}
	workers.Wait()
}

func (s *Site) check(client *http.Client, r Request, want string) error {
	request, err := s.build(s.calls, r)
	if err != nil {
		return err
	}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err == nil && (response.StatusCode != http.StatusOK || string(body) != want) {
		err = fmt.Errorf("got %d %s, want 200 %s", response.StatusCode, brief(string(body)), brief(want))
	}
	return err
}

// Post sends a body to the site.
func (s *Site) Post(target, body string, header ...string) *Call {
	s.t.Helper()
	call := &Call{t: s.t, name: "POST " + target, cancel: func() {}, done: make(chan struct{})}
	request, err := s.build(s.calls, Ask(call.name, header...))
	Must(s.t, err)
	request.Body, request.ContentLength = io.NopCloser(strings.NewReader(body)), int64(len(body))
	go call.run(s.client, request)
	return call
}
