package observe

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"math/rand/v2"
	"net/http"
	"runtime"
	"strings"
	"testing"

	"github.com/corral/corral/internal/eviction"
	"github.com/corral/corral/internal/rules"
)

var plainRoute = &Route{Policy: new(rules.Policy)}

func show(o *Observer, uri string, cookies []string, header http.Header, body []byte) {
	v := o.Begin(&Request{
		Route: plainRoute, Method: http.MethodGet, Host: "a.test", URI: uri, Locators: []string{"a.test" + uri}, Key: uri,
		Facts: rules.Request{Header: http.Header{}}, Cookies: cookies,
	})
	v.Answered(http.StatusOK, header, func(*rules.Exchange) {})
	v.Write(body)
	v.End(true)
}

func fresh(contentType string) http.Header {
	return http.Header{"Cache-Control": {"max-age=3600"}, "Content-Type": {contentType}}
}

func TestForecastOfMoreKeysThanItFollows(t *testing.T) {
	const requests, capacity, cost = 600_000, 4 * maxCopies * 1000, 1000
	f, exact := newForecast(capacity), newForecast(capacity)
	popular := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.01, 8, 2_000_000)
	slots, misses := map[uint64]eviction.Slot{}, int64(0)
	keys := map[eviction.Slot]uint64{}
	for range requests {
		key := urlName(fmt.Sprint(popular.Uint64()))
		f.count(&sighting{copy: key, storable: true, cost: cost, forGuests: 1})
		if slot, stored := slots[key]; stored {
			exact.policy.Hit(slot)
			continue
		}
		misses++
		slot := exact.policy.Add(key, cost, false)
		slots[key], keys[slot] = slot, key
		for victim := exact.policy.Victim(slot); victim != 0; victim = exact.policy.Victim(slot) {
			exact.policy.Remove(victim)
			delete(slots, keys[victim])
		}
	}
	if got := f.report().OriginRequests; f.weight == 1 || len(f.copies) > maxCopies || max(got-misses, misses-got) > requests/100 {
		t.Errorf("following one key in %d, it foresees %d origin requests, and all keys give %d", f.weight, got, misses)
	}
}

func TestBodyThatInflatesWithoutEndIsCutShort(t *testing.T) {
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	_, _ = writer.Write(make([]byte, 64*maxText))
	_ = writer.Close()
	o, header := New(Limits{1 << 20, 1 << 20}), fresh("text/html")
	defer func() { _ = o.Close() }()
	header.Set("Content-Encoding", "gzip")

	show(o, "/", nil, header, packed.Bytes())
	show(o, "/", nil, header, packed.Bytes())

	if got := o.Report(); got.Compared != 1 || cap(o.comparer.decoded) > 4*maxText || o.comparer.held.Load() != 0 {
		t.Errorf("got %+v, with %d bytes decoded and %d held", got, cap(o.comparer.decoded), o.comparer.held.Load())
	}
}

func TestWhatItCannotKeepUpWithIsSkippedAndCounted(t *testing.T) {
	const responses = 3 * maxJobs
	o := New(Limits{1 << 20, 1 << 20})
	defer func() { _ = o.Close() }()
	resume := make(chan struct{})
	o.comparer.offer(func() { <-resume })

	for range responses {
		show(o, "/", nil, fresh("text/html"), make([]byte, 40_000))
	}
	held := o.comparer.held.Load()
	close(resume)

	got := o.Report()
	if busy := got.NotCompared["busy"]; held > maxHeld || busy == 0 || busy+got.NotCompared["first"]+got.Compared != responses {
		t.Errorf("got %+v, with %d bytes held", got, held)
	}
}

// heap returns the MiB in use.
func heap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / (1 << 20)
}

func TestLongHostsAreNotKept(t *testing.T) {
	const hosts, length = 500, 64 << 10
	o, header := New(Limits{1 << 20, 1 << 20}), fresh("text/html")
	defer func() { _ = o.Close() }()
	header.Set("Set-Cookie", "a=1")
	before := heap()

	for i := range 2 * hosts {
		host := fmt.Sprint(i/2, strings.Repeat("x", length))
		v := o.Begin(&Request{
			Route: plainRoute, Method: http.MethodGet, Host: host, URI: "/", Locators: []string{host + "/"}, Key: host,
			Facts: rules.Request{Header: http.Header{}},
		})
		v.Answered(http.StatusOK, header, func(*rules.Exchange) {})
		v.Write(fmt.Append(nil, "<p>", i))
		v.End(true)
		o.Report()
	}

	if grown := heap() - before; grown > float64(hosts*length>>20)/2 {
		t.Errorf("it holds %.1f MiB more", grown)
	}
}

// BenchmarkMillionURLs gives the memory that an observer holds once all of its tables are full.
func BenchmarkMillionURLs(b *testing.B) {
	for b.Loop() {
		before, o, random := heap(), New(Limits{4 << 30, 1 << 20}), rand.New(rand.NewPCG(1, 1))
		o.comparer.work.SetLimit(1e12)
		for i := range 1_200_000 {
			uri := fmt.Sprint("/page/", i)
			if i >= 1_000_000 {
				uri = fmt.Sprint("/page/", random.IntN(4000))
			}
			cookies := fmt.Sprintf("a=%d; b=1; c=%[1]d; d=1; e=1; f=%[1]d; _ga=%[1]d; _gid=%[1]d", random.Uint32())
			show(o, uri, []string{cookies}, fresh("text/html"), fmt.Appendf(nil, "<p>%d<p>text", random.Uint64()))
			if i%128 == 0 {
				o.Report()
			}
		}
		b.ReportMetric(heap()-before, "MiB")
		_ = o.Close()
	}
}

func TestShownURLHoldsNoValue(t *testing.T) {
	for uri, want := range map[string]string{
		"/a?x=1&y=2":             "/a?x=&y=",
		"/a?U0VDUkVUMQ==&x=1":    "/a?x=",
		"/a?U0VDUkVUMTI=&secret": "/a?",
		"/a;jsessionid=S/b;T":    "/a;/b;",
	} {
		if got := shownURL("", uri); got != want {
			t.Errorf("%s is shown as %s, want %s", uri, got, want)
		}
	}
}
