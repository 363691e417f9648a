package cache

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"pgregory.net/rapid"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// TestMain fixes the seed of the property tests. Pass -rapid.seed=0 for a random one.
func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.checks", "600")
	_ = flag.Set("rapid.nofailfile", "true")
	flag.Parse()
	os.Exit(m.Run())
}

// Everything happens on a whole tick, so that events often race.
const (
	tick      = time.Second
	horizon   = 2000 * tick
	rangeFrom = 50
)

var (
	errRefused = errors.New("connection refused")

	// Each call's body starts at its own offset in noise, so no two are alike.
	noise = func() []byte {
		b := make([]byte, 1<<20)
		_, _ = rand.NewChaCha8([32]byte{}).Read(b)
		return b
	}()
)

// The Cache-Control of the origin's replies.
const (
	ccLong    = "max-age=600"
	ccShort   = "max-age=2"
	ccRenewed = "max-age=2, stale-while-revalidate=5"
	ccPrivate = "private, max-age=600"
	ccNoCache = "no-cache"
	ccNone    = ""
)

// script is how the origin treats one call.
type script struct {
	Fault                               string
	Control                             string
	Delay, Gap, Size                    int
	Varies, Cookie, Announced, Confirms bool
}

type client struct {
	At, Patience, Pause          int // in ticks; no patience means no limit
	Path, Kind, Language, Secret string
}

type purging struct {
	After int
	By    string
	Soft  bool
}

func oneOf[T any](t *rapid.T, label string, values ...T) T {
	return rapid.SampledFrom(values).Draw(t, label)
}

func drawScript(t *rapid.T) script {
	s := script{
		Fault:   oneOf(t, "fault", "", "", "", "", "", "", "refuse", "silence", "503", "panic", "short", "stall"),
		Control: oneOf(t, "control", ccShort, ccLong, ccNone, ccPrivate, ccRenewed, ccNoCache),
		Delay:   oneOf(t, "delay", 2, 1, 0, 6), Gap: oneOf(t, "gap", 1, 0),
		Size:   oneOf(t, "size", 100, 100, 40<<10, 900<<10, 0),
		Varies: oneOf(t, "varies", false, true), Cookie: oneOf(t, "cookie", false, false, true),
		Announced: oneOf(t, "announced", false, true), Confirms: oneOf(t, "confirms", true, false),
	}
	if s.Fault != "" {
		s.Size = max(s.Size, 100)
	}
	s.Announced = s.Announced || s.Fault == "short"
	return s
}

func drawClient(t *rapid.T) client {
	return client{
		At:       rapid.IntRange(0, 15).Draw(t, "at"),
		Patience: oneOf(t, "patience", 0, 0, 0, 1, 3), Pause: oneOf(t, "pause", 0, 0, 0, 1, 9),
		Path: oneOf(t, "path", "/a", "/a", "/a", "/b"), Kind: oneOf(t, "kind", "get", "get", "get", "range", "head"),
		Language: oneOf(t, "language", "en", "fr"),
		Secret:   oneOf(t, "secret", "", "", "Cookie:u=1", "Cookie:u=2", "X-Api-Key:1", "Authorization:Basic 1"),
	}
}

func drawPurging(t *rapid.T) purging {
	return purging{rapid.IntRange(0, 5).Draw(t, "after"), oneOf(t, "by", "url", "group", "all"), oneOf(t, "soft", false, true)}
}

// call is one request that the origin saw.
type call struct {
	script
	id, sender int
	detached   bool
	purges     int64 // begun before it
}

func (c call) body() []byte { return noise[c.id:][:c.Size] }

func (c call) breaks() bool { return c.Fault == "panic" || c.Fault == "short" || c.Fault == "stall" }

// world is a cache with its clients and its origin.
type world struct {
	t       *rapid.T
	cache   *Cache
	route   *Route
	scripts []script
	clients []client

	begun, ended, endedHard atomic.Int64 // the number of the last such purge

	mu    sync.Mutex // guards calls
	calls []call
}

func ticks(n int) time.Duration { return time.Duration(n) * tick }

func doze(ctx context.Context, n int) bool {
	select {
	case <-time.After(ticks(n)):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func (x *world) record(sender int, detached bool) call {
	x.mu.Lock()
	defer x.mu.Unlock()
	id := len(x.calls)
	x.calls = append(x.calls, call{x.scripts[id%len(x.scripts)], id, sender, detached, x.begun.Load()})
	return x.calls[id]
}

func (x *world) callNamed(name string) call {
	x.mu.Lock()
	defer x.mu.Unlock()
	id, _ := strconv.Atoi(strings.Trim(name, `"`))
	return x.calls[id]
}

// answer behaves as reverse_proxy does, and for a short body as file_server does.
func (c call) answer(w http.ResponseWriter, r *http.Request) error {
	ctx, name := r.Context(), strconv.Itoa(c.id)
	if c.Fault == "silence" && c.detached {
		<-ctx.Done()
	}
	if !doze(ctx, c.Delay) {
		w.WriteHeader(499)
		return nil
	}
	if c.Fault == "refuse" || c.Fault == "silence" {
		return errRefused
	}
	header, code := w.Header(), http.StatusOK
	header.Set("X-Call", name)
	header.Set("Cache-Groups", `"g"`)
	for field, value := range map[string]string{"Cache-Control": c.Control, "Vary": when(c.Varies, "Accept-Language"),
		"Set-Cookie": when(c.Cookie, strconv.Itoa(c.sender))} {
		if value != "" {
			header.Set(field, value)
		}
	}
	if c.Fault == "503" {
		code = http.StatusServiceUnavailable
	} else if c.Confirms && c.Control != ccNone && r.Header.Get("If-None-Match") != "" {
		w.WriteHeader(http.StatusNotModified)
		return nil
	}
	header.Set("Etag", strconv.Quote(name))
	if c.Announced {
		header.Set("Content-Length", strconv.Itoa(c.Size))
	}
	w.WriteHeader(code)
	if r.Method == http.MethodHead {
		return nil
	}
	for part := range 4 {
		if part == 3 && c.breaks() {
			if c.Fault == "short" {
				return nil
			}
			if c.Fault == "stall" {
				doze(ctx, 20)
			}
			panic(http.ErrAbortHandler)
		}
		if _, err := w.Write(c.body()[c.Size/4*part:][:c.Size/4]); err != nil || !doze(ctx, c.Gap) {
			panic(http.ErrAbortHandler)
		}
	}
	return nil
}

func when(condition bool, value string) string {
	if condition {
		return value
	}
	return ""
}

func (x *world) purge(purges []purging) {
	for _, p := range purges {
		time.Sleep(ticks(p.After))
		selector := &purge.Selector{Soft: p.Soft, All: p.By == "all"}
		switch p.By {
		case "url":
			selector.URLs = []string{rules.Locator("example.com", "/a"), rules.Locator("example.com", "/b")}
		case "group":
			selector.Groups = []string{"g"}
		}
		number := x.begun.Add(1)
		x.cache.Invalidate(selector)
		if x.ended.Store(number); !p.Soft {
			x.endedHard.Store(number)
		}
	}
}

// slowWriter is a client that takes its time over each write.
type slowWriter struct {
	*httptest.ResponseRecorder
	pause int
}

func (w slowWriter) Write(p []byte) (int, error) {
	time.Sleep(ticks(w.pause))
	return w.ResponseRecorder.Write(p)
}

// visit makes one client's request and checks what it gets.
func (x *world) visit(id int) {
	me := x.clients[id]
	time.Sleep(ticks(me.At))
	limit := horizon
	if me.Patience > 0 {
		limit = ticks(me.Patience)
	}
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	r := httptest.NewRequestWithContext(ctx, http.MethodGet, me.Path, nil)
	r.Header.Set("Accept-Language", me.Language)
	if name, value, has := strings.Cut(me.Secret, ":"); has {
		r.Header.Set(name, value)
	}
	switch me.Kind {
	case "head":
		r.Method = http.MethodHead
	case "range":
		r.Header.Set("Range", fmt.Sprintf("bytes=%d-", rangeFrom))
	}
	site := &fakeSite{r: r, origin: func(w http.ResponseWriter, r *http.Request, detached bool) error {
		return x.record(id, detached).answer(w, r)
	}}
	got := httptest.NewRecorder()
	hardPurges, purges := x.endedHard.Load(), x.ended.Load()
	err := x.serve(slowWriter{got, me.Pause}, site)

	fail := func(problem string) {
		if problem != "" {
			x.t.Errorf("client %d %s: status %d, %d bytes, %v, error %v", id, problem, got.Code, got.Body.Len(), got.Header(), err)
		}
	}
	fail(when(me.Patience == 0 && ctx.Err() != nil, "was left waiting"))
	if got.Header().Get("X-Call") == "" {
		fail(when(err == nil && got.Code == http.StatusOK, "got an empty success"))
		return
	}
	// After a 304 the header and the body come from different calls.
	head, body := x.callNamed(got.Header().Get("X-Call")), x.callNamed(got.Header().Get("Etag"))
	fail(x.trespass(id, head, false))
	fail(x.trespass(id, body, head.id != body.id))
	cookie := got.Header().Get("Set-Cookie")
	fail(when(cookie != "" && cookie != strconv.Itoa(id), "got another's cookie"))
	fail(when(head.purges < hardPurges, "got a reply from before a purge"))
	fail(when(head.purges < purges && site.report.Outcome != status.Stale, "got a reply from before a soft purge as fresh"))
	if me.Kind != "head" {
		fail(damage(got, err, body, id))
		// A reader is dropped only for holding up others, and a fetch only for silence.
		fail(when(err != nil && !body.breaks() && me.Patience == 0 && me.Pause == 0, "lost a sound reply"))
	}
}

func (x *world) serve(w http.ResponseWriter, site *fakeSite) (err error) {
	defer func() {
		switch cause := recover(); cause {
		case nil:
		case http.ErrAbortHandler:
			err = ErrBroken
		default:
			panic(cause)
		}
	}()
	site.w = w
	return x.cache.Serve(w, site.r, Request{
		Route: x.route, Site: site, OriginalURI: site.r.RequestURI, Leniency: rules.Leniency{MaxStale: rules.Unset},
	})
}

// trespass says why a client may not have a call's reply, if so. It shares no code with the rules.
func (x *world) trespass(id int, c call, confirmed bool) string {
	me, sender := x.clients[id], x.clients[c.sender]
	switch {
	case c.sender == id:
		return ""
	case me.Path != sender.Path:
		return "got another URL's reply"
	case c.Control == ccPrivate, c.Control == ccNoCache && !confirmed, c.Control == ccNone && c.Cookie,
		strings.HasPrefix(sender.Secret, "Authorization"):
		return "got a private reply"
	case c.Control == ccNone && c.Fault == "503":
		return ""
	case c.Varies && me.Language != sender.Language:
		return "got another variant"
	case c.Control == ccNone && (me.Secret != sender.Secret || me.Language != sender.Language):
		return "got the reply to a request unlike its own"
	}
	return ""
}

// damage says what is wrong with the body that a client got, if anything.
func damage(got *httptest.ResponseRecorder, err error, c call, id int) string {
	want := c.body()
	if got.Code == http.StatusPartialContent {
		want = want[rangeFrom:]
	}
	switch {
	case !bytes.HasPrefix(want, got.Body.Bytes()):
		return "got wrong bytes"
	case err != nil:
		return when(!errors.Is(err, ErrBroken), "got an error that does not abort its reply")
	case c.Fault == "short" && !c.detached && c.sender == id:
		// Passed through as it was: the server holds it to its Content-Length.
		return ""
	}
	return when(got.Body.Len() < len(want), "got half a body with a clean end")
}

func (x *world) wantNothingLeft() {
	flights := reflect.ValueOf(&x.cache.flights).Elem().FieldByName("flights").Len()
	fills := len(x.cache.fetches.all()) + x.cache.store.Usage().Tickets
	memory, spool := x.cache.space.Used()
	if flights > 0 || fills > 0 || memory != 0 || spool != 0 {
		x.t.Errorf("left over: %d flights, %d fills, %d bytes of memory, %d of spool", flights, fills, memory, spool)
	}
	if x.cache.refreshes.total != 0 {
		x.t.Errorf("a refresh still holds its place")
	}
	if counted := x.cache.Stats().Requests; counted != int64(len(x.clients)) {
		x.t.Errorf("counted %d requests of %d", counted, len(x.clients))
	}
}

func TestFlightsGiveEachClientOnlyWhatItMayHave(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limits := Limits{
			MaxMemory: 8 << 20, MaxObjectSize: oneOf[int64](t, "max object", 1<<20, 64<<10),
			MaxSpool: oneOf[int64](t, "max spool", 8<<20, 500<<10, 0),
		}
		route := &Route{Collapse: true, Log: zap.NewNop(), Patience: collapse.Patience{
			Timeout: 5 * tick, Delay: tick, Retries: oneOf(t, "retries", 2, 0),
		}}
		scripts := rapid.SliceOfN(rapid.Custom(drawScript), 2, 8).Draw(t, "scripts")
		clients := rapid.SliceOfN(rapid.Custom(drawClient), 6, 24).Draw(t, "clients")
		purges := rapid.SliceOfN(rapid.Custom(drawPurging), 0, 3).Draw(t, "purges")

		rapid.SyncTest(t, func(t *rapid.T) {
			cache, err := New(limits, zap.NewNop())
			if err != nil {
				t.Fatal(err)
			}
			defer cache.Close()
			x := &world{t: t, cache: cache, route: route, scripts: scripts, clients: clients}
			var all sync.WaitGroup
			all.Go(func() { x.purge(purges) })
			for id := range clients {
				all.Go(func() { x.visit(id) })
			}
			all.Wait()
			// Fetches may outlive their clients, but not for ever.
			time.Sleep(60 * tick)
			synctest.Wait()
			x.wantNothingLeft()
		})
	})
}
