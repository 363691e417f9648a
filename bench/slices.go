package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

const (
	filmSize    = 200 << 20
	originDelay = 50 * time.Millisecond
)

// filmServer is an origin that delays each request, and counts the bytes that its sockets take.
type filmServer struct{ sent, pending atomic.Int64 }

func (f *filmServer) serve(w http.ResponseWriter, r *http.Request, size int64) {
	f.pending.Add(1)
	defer f.pending.Add(-1)
	time.Sleep(originDelay)
	w.Header().Set("ETag", `"film"`)
	w.Header().Del("Content-Length")
	http.ServeContent(countingWriter{w, &f.sent}, r, "", time.Time{}, io.NewSectionReader(endlessFiller{}, 0, size))
}

// awaitQuiet returns the count once it has stood still for several of the origin's delays.
func (f *filmServer) awaitQuiet() int64 {
	for {
		before := f.sent.Load()
		if time.Sleep(5 * originDelay); f.sent.Load() == before {
			return before
		}
	}
}

type countingWriter struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p)
	w.sent.Add(int64(n))
	return n, err
}

type endlessFiller struct{}

func (endlessFiller) ReadAt(p []byte, offset int64) (n int, _ error) {
	for n < len(p) {
		n += copy(p[n:], filler[(offset+int64(n))%int64(len(filler)):])
	}
	return n, nil
}

func slicingNginx() plan {
	p := nginx(false)
	// A location with a proxy_set_header of its own inherits none.
	p.config = strings.Replace(p.config, "location / {", `location / {
		slice 1m;
		proxy_cache_key $uri$slice_range;
		proxy_set_header Range $slice_range;
		proxy_set_header Connection "";`, 1)
	return p
}

// viewer asks for open ranges of films that no cache has seen.
type viewer struct {
	lab    *lab
	client *http.Client
	films  int
}

// watch reads length bytes from start, and returns how long that took. It calls stalled before it hangs up.
func (v *viewer) watch(s *server, start, length int64, stalled func()) (time.Duration, error) {
	v.films++
	request, err := http.NewRequestWithContext(v.lab.ctx, http.MethodGet, s.url(fmt.Sprint(path("film", filmSize), v.films)), nil)
	if err != nil {
		return 0, err
	}
	request.Header.Set("Range", fmt.Sprintf("bytes=%d-", start))
	asked := time.Now()
	response, err := v.client.Do(request)
	if err != nil {
		return 0, err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusPartialContent || response.ContentLength != filmSize-start {
		return 0, fmt.Errorf("%s answered %s with %d bytes", s.name, response.Status, response.ContentLength)
	}
	if _, err := io.CopyN(io.Discard, response.Body, length); err != nil {
		return 0, fmt.Errorf("%s: %w", s.name, err)
	}
	took := time.Since(asked)
	stalled()
	return took, nil
}

func (v *viewer) awaitIdleOrigin() error {
	films := &v.lab.origin.films
	films.awaitQuiet()
	return await(v.lab, "the origin to fall idle", func() bool { return films.pending.Load() == 0 })
}

// measureSlices compares cold ranges with those of nginx's slice module, and of no cache.
func measureSlices(l *lab) error {
	servers, err := l.start(corral(l, ""), caddyPlan(l, "reverse_proxy", "", proxyLine, false), slicingNginx())
	if err != nil {
		return err
	}
	v := &viewer{lab: l, client: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}}
	for _, measure := range []func([]*server) error{v.measureSeeks, v.measureReads, v.measureStops} {
		if err := measure(servers); err != nil {
			return err
		}
	}
	return nil
}

func (v *viewer) measureSeeks(servers []*server) error {
	const start = 100<<20 + 512<<10 // the middle of a slice
	waits := make([][]time.Duration, len(servers))
	for range v.lab.rounds {
		for i, s := range servers {
			took, err := v.watch(s, start, 1, func() {})
			if err != nil {
				return err
			}
			waits[i] = append(waits[i], took)
			if err := v.awaitIdleOrigin(); err != nil {
				return err
			}
		}
	}
	for i, s := range servers {
		slices.Sort(waits[i])
		fmt.Printf("%s: a cold seek's first byte comes after %.1f ms\n", s.name, waits[i][len(waits[i])/2].Seconds()*1000)
	}
	return nil
}

func (v *viewer) measureReads(servers []*server) error {
	times, requests := make([][]time.Duration, len(servers)), make([]int64, len(servers))
	for round := range v.lab.rounds {
		for i, s := range servers {
			if round > 0 && times[i][0] > 5*time.Second {
				continue // the origin's delays decide such a time
			}
			before := v.lab.origin.requests.Load()
			took, err := v.watch(s, 0, filmSize, func() {})
			if err != nil {
				return err
			}
			times[i], requests[i] = append(times[i], took), v.lab.origin.requests.Load()-before
		}
	}
	for i, s := range servers {
		slices.Sort(times[i])
		fmt.Printf("%s: a cold read of %d MiB takes %.3f s and %d origin requests\n", s.name, filmSize>>20, times[i][len(times[i])/2].Seconds(), requests[i])
	}
	return nil
}

// measureStops counts from what the reader has read, which is less than was sent to it. A narrow socket keeps the two close.
func (v *viewer) measureStops(servers []*server) error {
	v.client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: (&net.Dialer{Control: narrowSocket}).DialContext}}
	films := &v.lab.origin.films
	for _, s := range servers {
		for _, read := range []int64{1 << 20, 10 << 20, 32 << 20, 59 << 20} {
			before := films.sent.Load()
			if _, err := v.watch(s, 0, read, func() { films.awaitQuiet() }); err != nil {
				return err
			}
			if err := v.awaitIdleOrigin(); err != nil {
				return err
			}
			fmt.Printf("%s: a reader who stops after %d MiB costs %.1f MiB more\n", s.name, read>>20, float64(films.sent.Load()-before-read)/(1<<20))
		}
	}
	return nil
}
