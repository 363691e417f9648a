package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	originRate = originWorkers * int(time.Second/renderTime) // pages a second
	pageSize   = 1 << 10

	crawlerConnections = 300
	crawlerPause       = 250 * time.Millisecond // after a refusal
	crawlerHeadStart   = 2 * time.Second
	visitorAddresses   = 50
	visitorRate        = 20 // a second
	visitSeconds       = 5
	longestVisit       = 15 * time.Second

	purgedPages  = 2000
	purgeRate    = 5 * originRate
	purgeSeconds = 15
)

// visit is how one request went. Its code is 0 without a whole response.
type visit struct {
	code        int
	cacheStatus string
	recovered   bool // it was made after an outage
	took        time.Duration
}

// clientAt connects from 127.0.0.host.
func clientAt(host int) *http.Client {
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, byte(host))}}
	return &http.Client{Timeout: longestVisit, Transport: &http.Transport{
		DialContext: dialer.DialContext, MaxIdleConnsPerHost: crawlerConnections, DisableCompression: true,
	}}
}

func pageURL(s *server, name any) string { return s.url(fmt.Sprint(path("rendered", pageSize), name)) }

func visitPage(ctx context.Context, c *http.Client, url string) (v visit) {
	asked := time.Now()
	defer func() { v.took = time.Since(asked) }()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return v
	}
	response, err := c.Do(request)
	if err != nil {
		return v
	}
	defer func() { _ = response.Body.Close() }()
	if _, err := io.Copy(io.Discard, response.Body); err == nil {
		v.code, v.cacheStatus = response.StatusCode, response.Header.Get("Cache-Status")
		v.recovered = response.Header.Get("X-Recovered") != ""
	}
	return v
}

// sendVisitors asks at a fixed rate, however slow the responses are, and returns the visits in the order they began.
func sendVisitors(ctx context.Context, rate, seconds int, nextURL func() string) []visit {
	return sendVisitorsWhoLeave(ctx, longestVisit, rate, seconds, nextURL)
}

func sendVisitorsWhoLeave(ctx context.Context, patience time.Duration, rate, seconds int, nextURL func() string) []visit {
	clients := make([]*http.Client, visitorAddresses)
	for i := range clients {
		clients[i] = clientAt(2 + i)
		clients[i].Timeout = patience
		defer clients[i].CloseIdleConnections()
	}
	var visitors sync.WaitGroup
	visits, began := make([]visit, rate*seconds), time.Now()
	for i := 0; i < len(visits) && ctx.Err() == nil; i++ {
		time.Sleep(time.Until(began.Add(time.Duration(i) * time.Second / time.Duration(rate))))
		url := nextURL()
		visitors.Go(func() { visits[i] = visitPage(ctx, clients[i%len(clients)], url) })
	}
	visitors.Wait()
	return visits
}

// summarize gives the statuses, and the waits of those that got a 200.
func summarize(visits []visit) string {
	codes := map[int]int{}
	var waits []float64
	for _, v := range visits {
		if codes[v.code]++; v.code == http.StatusOK {
			waits = append(waits, milliseconds(v.took))
		}
	}
	text := "statuses " + strings.TrimPrefix(fmt.Sprint(codes), "map")
	if slices.Sort(waits); len(waits) > 0 {
		text += fmt.Sprintf(", median %.1f ms, p95 %.1f ms, longest %.1f ms", median(waits), waits[len(waits)*95/100], waits[len(waits)-1])
	}
	return text
}

func limitedCorral(l *lab) plan {
	return caddyPlan(l, "Corral, origin_limit", "", fmt.Sprintf("collapsed_forwarding {\norigin_limit %d\n}\n%s", originWorkers, proxyLine), false)
}

// cappedNginx refuses what is over the limit: the directive queue is not in the open-source build.
func cappedNginx() plan {
	p := nginx(false)
	p.name = "nginx, max_conns"
	p.config = strings.Replace(p.config, "server $ORIGIN;", fmt.Sprintf("zone origin 64k; server $ORIGIN max_conns=%d;", originWorkers), 1)
	return p
}

// pacedNginx delays each address to a rate that is tuned to this load: one crawler and the visitors fill nine tenths of the origin.
func pacedNginx() plan {
	p := nginx(false)
	p.name = "nginx, limit_req"
	p.config = strings.NewReplacer(
		"upstream origin", fmt.Sprintf("limit_req_zone $binary_remote_addr zone=clients:1m rate=%dr/s; upstream origin", originRate*9/10-visitorRate),
		"location / {", "location / { limit_req zone=clients burst=1000;",
	).Replace(p.config)
	return p
}

// cappedVarnish refuses what is over the limit: 7.1 has no queue for a backend.
func cappedVarnish() plan {
	p := varnish()
	p.name = "Varnish, max_connections"
	p.config = fmt.Sprintf("vcl 4.1;\nbackend origin { .host = \"$ORIGIN\"; .max_connections = %d; }\n", originWorkers)
	i := slices.Index(p.args, "-b")
	p.args[i], p.args[i+1] = "-f", "$DIR/config"
	return p
}

// measureLimit shows what a crawler, and then a purge, cost the visitors of a slow origin.
func measureLimit(l *lab) error {
	for _, p := range []plan{limitedCorral(l), corral(l, ""), cappedNginx(), pacedNginx(), cappedVarnish(), varnish()} {
		if err := measureCrawler(l, p); err != nil {
			return err
		}
	}
	if err := measureQuietHost(l); err != nil {
		return err
	}
	return measureSoftPurge(l)
}

// measureQuietHost has one host's visitors, each from an address of its own, keep the queue full beside another host's.
func measureQuietHost(l *lab) error {
	const places, busyVisitors, quietRate = 2, 60, 4
	servers, err := l.start(caddyPlan(l, "Corral", "", fmt.Sprintf("collapsed_forwarding {\norigin_limit %d\n}\n%s", places, proxyLine), false))
	if err != nil {
		return err
	}
	newPage := func() string { return pageURL(servers[0], runs.Add(1)) }
	busy, stop := context.WithCancel(l.ctx)
	var visitors sync.WaitGroup
	for i := range busyVisitors {
		visitors.Go(func() {
			client := clientAt(2 + visitorAddresses + i)
			defer client.CloseIdleConnections()
			for busy.Err() == nil {
				visitPage(busy, client, strings.Replace(newPage(), "127.0.0.1", "localhost", 1))
			}
		})
	}
	time.Sleep(crawlerHeadStart)
	visits := sendVisitors(l.ctx, quietRate, 3*visitSeconds, newPage)
	fmt.Printf("A quiet host beside %d visitors of another, under origin_limit %d, at %v a render: %s\n", busyVisitors, places, renderTime, summarize(visits))
	stop()
	visitors.Wait()
	l.stopAll()
	return await(l, "the origin to fall idle", func() bool { return l.origin.workers.pending.Load() == 0 })
}

func measureCrawler(l *lab, p plan) error {
	servers, err := l.start(p)
	if err != nil {
		return err
	}
	s, pool := servers[0], &l.origin.workers
	newPage := func() string { return pageURL(s, runs.Add(1)) }
	if err := l.get(newPage(), pageSize, nil); err != nil {
		return err
	}
	pool.peak.Store(0)
	crawling, stop := context.WithCancel(l.ctx)
	var connections sync.WaitGroup
	crawler := clientAt(1)
	for i := range crawlerConnections {
		connections.Go(func() {
			time.Sleep(crawlerPause * time.Duration(i) / crawlerConnections)
			for crawling.Err() == nil {
				if visitPage(crawling, crawler, newPage()).code != http.StatusOK {
					time.Sleep(crawlerPause)
				}
			}
		})
	}
	time.Sleep(crawlerHeadStart)
	before, began := pool.rendered.Load(), time.Now()
	visits := sendVisitors(l.ctx, visitorRate, visitSeconds, newPage)
	busy := float64(pool.rendered.Load()-before) / time.Since(began).Seconds() / float64(originRate)
	fmt.Printf("%s: %s; the origin has %d at most, and is %.0f%% busy\n", s.name, summarize(visits), pool.peak.Load(), 100*busy)
	stop()
	connections.Wait()
	crawler.CloseIdleConnections()
	l.stopAll()
	return await(l, "the origin to fall idle", func() bool { return pool.pending.Load() == 0 })
}

// measureSoftPurge stores every page first, so that each visitor has a copy.
func measureSoftPurge(l *lab) error {
	servers, err := l.start(limitedCorral(l))
	if err != nil {
		return err
	}
	s, pool := servers[0], &l.origin.workers
	var filling errgroup.Group
	filling.SetLimit(2 * originWorkers)
	for page := range purgedPages {
		filling.Go(func() error { return l.get(pageURL(s, page), pageSize, nil) })
	}
	if err := filling.Wait(); err != nil {
		return err
	}
	purge := exec.CommandContext(l.ctx, l.caddy, "corral", "purge", "--address", s.admin, "--all", "--soft")
	if output, err := purge.CombinedOutput(); err != nil {
		return fmt.Errorf("cannot purge: %w\n%s", err, output)
	}
	pool.peak.Store(0)
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.01, 1, purgedPages-1)
	visits := sendVisitors(l.ctx, purgeRate, purgeSeconds, func() string { return pageURL(s, zipf.Uint64()) })

	var fresh, stale, forwarded []visit
	var freshIn, forwardedIn [purgeSeconds]int
	for i, v := range visits {
		switch {
		case !strings.Contains(v.cacheStatus, "; hit"):
			forwarded = append(forwarded, v)
			forwardedIn[i/purgeRate]++
		case strings.Contains(v.cacheStatus, "detail=") || strings.Contains(v.cacheStatus, "ttl=-"):
			stale = append(stale, v)
		default:
			fresh = append(fresh, v)
			freshIn[i/purgeRate]++
		}
	}
	fmt.Printf("After a soft purge of %d pages, at %d requests a second, the origin has %d at most\n", purgedPages, purgeRate, pool.peak.Load())
	fmt.Printf("Fresh hits: %s\nStale hits: %s\nWaited for the origin: %s\n", summarize(fresh), summarize(stale), summarize(forwarded))
	for second := range purgeSeconds {
		fmt.Printf("Second %d: %.0f%% fresh hits, %d waited\n", second+1, 100*float64(freshIn[second])/float64(purgeRate), forwardedIn[second])
	}
	return l.ctx.Err()
}
