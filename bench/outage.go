package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// An outage, in seconds from the first visitor.
const (
	hangBegins     = 12
	errorsBegin    = hangBegins + 40
	recoveryBegins = errorsBegin + 15
	outageOver     = recoveryBegins + 10
	outageNoticed  = hangBegins + 6

	outagePages        = 20_000
	outageRate         = 500 // requests a second
	outageCacheControl = "max-age=10"
	visitorPatience    = 5 * time.Second
	healthCheck        = "/mortal/1/health"
)

// mortalOrigin hangs, then answers 503, then recovers. It never answers a request from the hang.
type mortalOrigin struct {
	began    atomic.Pointer[time.Time] // nil while the cache fills
	requests [outageOver]atomic.Int64  // by second, without health checks
}

// admit reports whether the request is to get its page.
func (m *mortalOrigin) admit(w http.ResponseWriter, r *http.Request) bool {
	second := 0
	if began := m.began.Load(); began != nil {
		second = min(int(time.Since(*began).Seconds()), outageOver-1)
	}
	if r.URL.Path != healthCheck {
		m.requests[second].Add(1)
	}
	switch {
	case second < hangBegins:
	case second < errorsBegin:
		<-r.Context().Done()
		return false
	case second < recoveryBegins:
		clear(w.Header())
		w.WriteHeader(http.StatusServiceUnavailable)
		return false
	default:
		w.Header().Set("X-Recovered", "1")
	}
	w.Header().Set("Cache-Control", outageCacheControl)
	return true
}

// rate returns the mean and the highest of the requests a second.
func (m *mortalOrigin) rate(from, to int) string {
	var total, most int64
	for second := from; second < to; second++ {
		n := m.requests[second].Load()
		total, most = total+n, max(most, n)
	}
	return fmt.Sprintf("%.1f/s (at most %d)", float64(total)/float64(to-from), most)
}

// staleNginx serves every stale copy at once. A second server, though down, makes it count the first one's failures.
func staleNginx() plan {
	p := refreshingNginx()
	p.config = strings.NewReplacer(
		"server $ORIGIN;", "zone origin 64k; server $ORIGIN max_fails=10 fail_timeout=2s; server $ORIGIN down;",
		"max_size=256m", "max_size=256m inactive=1h",
		"proxy_cache cache;", `proxy_cache cache; proxy_read_timeout 5s; proxy_next_upstream error timeout http_503;
			proxy_cache_use_stale updating error timeout http_500 http_502 http_503 http_504;`,
	).Replace(p.config)
	return p
}

// gracefulVarnish has a health check, and a grace that is short while that succeeds.
func gracefulVarnish() plan {
	p := varnish()
	backend := slices.Index(p.args, "-b")
	p.args[backend], p.args[backend+1] = "-f", "$DIR/config"
	p.config = `vcl 4.1;
		import std;
		backend origin {
			.host = "$ORIGIN";
			.probe = { .url = "` + healthCheck + `"; .interval = 1s; .timeout = 1s; .window = 3; .threshold = 2; .initial = 2; }
		}
		sub vcl_recv { if (std.healthy(req.backend_hint)) { set req.grace = 10s; } }
		sub vcl_backend_response {
			if (beresp.status >= 500 && bereq.is_bgfetch) { return (abandon); }
			set beresp.grace = 1h;
		}`
	return p
}

// measureOutage gives each cache the same requests at the same times.
func measureOutage(l *lab) error {
	for _, p := range []plan{caddyPlan(l, "Corral", "", "collapsed_forwarding\nmax_stale 1h\n"+proxyLine, false), staleNginx(), gracefulVarnish()} {
		origin := new(mortalOrigin)
		l.origin.mortal.Store(origin)
		servers, err := l.start(p)
		if err != nil {
			return err
		}
		page := func(n int) string { return servers[0].url(path("mortal", pageSize) + strconv.Itoa(n)) }
		var filling errgroup.Group
		filling.SetLimit(8)
		for n := 1; n <= outagePages; n++ {
			filling.Go(func() error { return l.get(page(n), pageSize, nil) })
		}
		if err := filling.Wait(); err != nil {
			return err
		}
		random := rand.New(rand.NewPCG(1, 1))
		origin.began.Store(new(time.Now()))
		visits := sendVisitorsWhoLeave(l.ctx, visitorPatience, outageRate, outageOver, func() string {
			return page(int(math.Pow(outagePages+1, random.Float64())))
		})
		during := func(from, to int) []visit { return visits[from*outageRate : to*outageRate] }
		fmt.Printf("%s\n  first 6 s of the hang: %s\n  rest of the hang: %s; the origin gets %s\n  503: %s; the origin gets %s\n  recovery: %s\n", p.name,
			promptness(during(hangBegins, outageNoticed)), promptness(during(outageNoticed, errorsBegin)), origin.rate(outageNoticed, errorsBegin),
			promptness(during(errorsBegin, recoveryBegins)), origin.rate(errorsBegin, recoveryBegins), recovery(during(recoveryBegins, outageOver)))
		l.stopAll()
	}
	return nil
}

func promptness(visits []visit) string {
	var prompt, failed float64
	for _, v := range visits {
		if v.code != http.StatusOK {
			failed++
		} else if v.took <= 50*time.Millisecond {
			prompt++
		}
	}
	return fmt.Sprintf("%.2f%% have the page within 50 ms, %.2f%% never", 100*prompt/float64(len(visits)), 100*failed/float64(len(visits)))
}

func recovery(visits []visit) string {
	const after = 3 * outageRate
	renewed := 0
	for _, v := range visits[after:] {
		if v.recovered {
			renewed++
		}
	}
	first := slices.IndexFunc(visits, func(v visit) bool { return v.recovered })
	if first < 0 {
		return "no new page"
	}
	return fmt.Sprintf("the first new page after %.1f s; from 3 s on, %.1f%% get a new one", float64(first)/outageRate, 100*float64(renewed)/float64(len(visits)-after))
}
