package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"time"
)

// A busy site: short lifetimes, and an origin that could render a sixth of what its visitors ask for.
const (
	sitePages        = 2000
	siteRate         = 1000 // requests a second
	sitePageSize     = 10 << 10
	siteCacheControl = "max-age=10, stale-while-revalidate=10"
	siteWarmUp       = 20 // seconds, from an empty cache
	siteSeconds      = 40
)

// refreshingNginx obeys stale-while-revalidate without making a client wait, as the others do by themselves.
func refreshingNginx() plan {
	p := nginx(false)
	p.config = strings.Replace(p.config, "proxy_cache_lock on;", "proxy_cache_lock on; proxy_cache_background_update on;", 1)
	return p
}

// measureSite gives each cache the same requests at the same times.
func measureSite(l *lab) error {
	for _, p := range []plan{limitedCorral(l), corral(l, ""), refreshingNginx(), varnish()} {
		servers, err := l.start(p)
		if err != nil {
			return err
		}
		s, random, sent := servers[0], rand.New(rand.NewPCG(1, 1)), 0
		if err := l.get(s.url(path("public", pageSize)), pageSize, nil); err != nil {
			return err
		}
		var warm, last int64 // the origin's count when the warm-up ends, and at the last request
		visits := sendVisitors(l.ctx, siteRate, siteWarmUp+siteSeconds, func() string {
			if last = l.origin.requests.Load(); sent == siteRate*siteWarmUp {
				warm = last
			}
			sent++
			// The page of a given rank has the chance 1/rank.
			return s.url(fmt.Sprint(path("brief", sitePageSize), int(math.Pow(sitePages+1, random.Float64()))))
		})
		fetches := float64(last-warm) / siteSeconds
		fmt.Printf("%s: the origin gets %.1f/s, and is %.0f%% busy; %s. From empty: %s\n", s.name, fetches, 100*fetches/float64(originRate),
			tail(visits[siteRate*siteWarmUp:]), tail(visits[:siteRate*siteWarmUp]))
		l.stopAll()
		if err := await(l, "the origin to fall idle", func() bool { return l.origin.workers.pending.Load() == 0 }); err != nil {
			return err
		}
	}
	return nil
}

// tail takes a request that got no 200 for the slowest of all.
func tail(visits []visit) string {
	var waits []float64
	var slow, failed int
	for _, v := range visits {
		if v.code != http.StatusOK {
			v.took, failed = time.Hour, failed+1
		}
		if waits = append(waits, milliseconds(v.took)); v.took >= renderTime {
			slow++
		}
	}
	slices.Sort(waits)
	return fmt.Sprintf("median %.1f ms, p99 %.0f ms, %.1f%% wait as long as a render, %d fail",
		median(waits), waits[len(waits)*99/100], 100*float64(slow)/float64(len(waits)), failed)
}
