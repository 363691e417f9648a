package main

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	pageReaders     = 100
	slowPageClients = 40
	queryClients    = 500
	// mixedConnections is the clients of pressEverything.
	mixedConnections = 3*pageReaders + slowPageClients + queryClients/5 + 2*fillConnections

	queriesBlock = "cache_methods QUERY {\nmax_body 1MiB\n}"
)

// withRoute is a plan with the given lines in the cache's block.
func withRoute(lines string) func(*lab, string) (plan, error) {
	return func(l *lab, options string) (plan, error) {
		return caddyPlan(l, "Corral", "corral {\n"+options+"\n}", "collapsed_forwarding {\n"+lines+"\n}\n"+proxyLine, false), nil
	}
}

// withEverything keeps max_object_size within a quarter of max_memory, as the rule for sizing asks.
func withEverything(l *lab, options string) (plan, error) {
	redis, err := l.start(redisPlan)
	if err != nil {
		return plan{}, err
	}
	global := fmt.Sprintf("corral {\n%s\nmax_object_size 16MiB\n%s\nredis redis://%s\n}\nmetrics\n%s", options, diskLine, redis[0].address, batchOption)
	site := "collapsed_forwarding {\nesi\ncompress\norigin_limit 256\n" + queriesBlock + "\n}\ncache_channel\n"
	return caddyPlan(l, "Corral", global, site+proxyLine, false), nil
}

// stalledPages is readers that stop after the header of a page with eight fragments of 1 MiB.
type stalledPages struct {
	kind    string // of the fragments
	readers []stalledReader
}

const largeFragments, largeFragment = 8, 1 << 20

func (p *stalledPages) open(l *lab, s *server) error {
	url := s.url(fmt.Sprintf("/esi/%d/%s-%d/stalled", largeFragments, p.kind, largeFragment))
	if err := l.get(url, pageText+largeFragments*largeFragment, nil); err != nil {
		return err
	}
	for range pageReaders {
		reader, _, err := openStalled(l, s, url)
		if err != nil {
			return err
		}
		p.readers = append(p.readers, reader)
	}
	return nil
}

func closeAll(readers []stalledReader) {
	for _, r := range readers {
		_ = r.conn.Close()
	}
}

func stallOnPages(kind string) func(*lab, *server, int) (string, error) {
	return func(l *lab, s *server, _ int) (string, error) {
		pages := stalledPages{kind: kind}
		defer func() { closeAll(pages.readers) }()
		if err := pages.open(l, s); err != nil {
			return "", err
		}
		time.Sleep(2 * time.Second) // for the pages to fetch all that they will
		return "each then read its whole page", readToEnd(pages.readers, pageText+largeFragments*largeFragment)
	}
}

// askSlowPages gives each client a page of its own, so that no fragment is shared.
func askSlowPages(l *lab, s *server, _ int) (string, error) {
	const fragments = 250
	began := time.Now()
	var clients errgroup.Group
	for range slowPageClients {
		clients.Go(func() error {
			return l.get(s.url(fmt.Sprintf("/esi/%d/slow/%d", fragments, runs.Add(1))), pageText+fragments*fragmentSize, nil)
		})
	}
	err := clients.Wait()
	return fmt.Sprintf("they took %.1f s", time.Since(began).Seconds()), err
}

func askEqualQueries(l *lab, s *server, _ int) (string, error) {
	fetched := l.origin.requests.Load()
	err := askQueries(l, s, queryClients)
	return fmt.Sprintf("%d reached the origin", l.origin.requests.Load()-fetched), err
}

// askQueries holds the origin's answer until every client waits for it.
func askQueries(l *lab, s *server, n int) error {
	const answer = 100
	url := s.url(fmt.Sprint(path("held", answer), runs.Add(1)))
	text := bytes.ToUpper(filler[:640<<10])
	var clients errgroup.Group
	l.origin.gate.Lock()
	for range n {
		clients.Go(func() error {
			request, err := http.NewRequestWithContext(l.ctx, "QUERY", url, bytes.NewReader(text))
			if err != nil {
				return err
			}
			response, err := client.Do(request)
			if err != nil {
				return err
			}
			defer func() { _ = response.Body.Close() }()
			if got, err := io.Copy(io.Discard, response.Body); err != nil || got != answer {
				return fmt.Errorf("a query got %d with %d bytes: %w", response.StatusCode, got, err)
			}
			return nil
		})
	}
	err := await(l, "every query to wait", func() bool {
		time.Sleep(50 * time.Millisecond)
		return clientsWaitingFor(l, s, url) >= n
	})
	l.origin.gate.Unlock()
	if err != nil {
		return err
	}
	return clients.Wait()
}

func clientsWaitingFor(l *lab, s *server, url string) (clients int) {
	var stats struct {
		Fetches []struct {
			URL     string
			Clients int
		}
	}
	_ = callAdmin(l, s, http.MethodGet, "/corral/stats", "", &stats) // the caller asks again
	for _, fetch := range stats.Fetches {
		if strings.HasSuffix(url, fetch.URL) {
			clients += fetch.Clients
		}
	}
	return clients
}

// pressEverything fills the store, stalls readers of pages and of plain bodies, and then sends all other kinds of
// traffic at once, with half a storeful of new objects.
func pressEverything(l *lab, s *server, limit int) (string, error) {
	const size, plainSize = 128 << 10, 4 << 20
	storeful := limit / size
	if err := l.get(s.url(path("announced", 100)), 100, nil); err != nil {
		return "", err
	}
	if err := l.fill(s, size, 0, storeful); err != nil {
		return "", err
	}
	stored, private := stalledPages{kind: "public"}, stalledPages{kind: "private"}
	var plain []stalledReader
	defer func() {
		closeAll(stored.readers)
		closeAll(private.readers)
		closeAll(plain)
	}()
	for _, pages := range []*stalledPages{&stored, &private} {
		if err := pages.open(l, s); err != nil {
			return "", err
		}
	}
	for i := range pageReaders {
		reader, _, err := openStalled(l, s, s.url(fmt.Sprint(path("public", plainSize), i%10)))
		if err != nil {
			return "", err
		}
		plain = append(plain, reader)
	}
	began := time.Now()
	var traffic errgroup.Group
	traffic.Go(func() error { return l.fill(s, size, storeful, storeful*3/2) })
	traffic.Go(func() error { return askQueries(l, s, queryClients/5) })
	traffic.Go(func() error {
		_, err := askSlowPages(l, s, limit)
		return err
	})
	for i := range fillConnections {
		traffic.Go(func() error { return askCompressedAndRanged(l, s, i) })
	}
	if err := traffic.Wait(); err != nil {
		return "", err
	}
	remark := fmt.Sprintf("every stalled reader read its whole body after %.0f s", time.Since(began).Seconds())
	if err := readToEnd(plain, plainSize); err != nil {
		return "", err
	}
	return remark, readToEnd(append(stored.readers, private.readers...), pageText+largeFragments*largeFragment)
}

func askCompressedAndRanged(l *lab, s *server, visitor int) error {
	const rangeSize = 2 << 20
	for i := range 10 {
		// Twice, as a copy is compressed at its first hit.
		request, err := http.NewRequestWithContext(l.ctx, http.MethodGet, s.url(fmt.Sprint(path("html", 100<<10), visitor, "-", i/2)), nil)
		if err != nil {
			return err
		}
		request.Header.Set("Accept-Encoding", []string{"gzip", "zstd"}[visitor%2])
		response, err := client.Do(request)
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, response.Body)
		_ = response.Body.Close()
		if err != nil {
			return err
		}
	}
	span := fmt.Sprintf("bytes=%d-%d", visitor*rangeSize, (visitor+1)*rangeSize-1)
	return l.get(s.url(path("film", 64<<20)+"mixed"), rangeSize, http.Header{"Range": {span}})
}
