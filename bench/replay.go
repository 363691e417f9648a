package main

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

const (
	replayClients = 4
	replayMemory  = 32 // MiB
)

func replayedCorral(l *lab, mode string, compresses bool) plan {
	cache := "collapsed_forwarding " + mode + "\n"
	if compresses {
		cache = "collapsed_forwarding " + mode + " {\ncompress\n}\n"
	}
	return caddyPlan(l, "Corral", fmt.Sprintf("corral {\nmax_memory %dMiB\n}", replayMemory), cache+proxyLine, false)
}

// replayedVarnish keeps brief pages within its memory too, and notes every hit. By default it notes one in two
// seconds, which is few at the pace of a replay.
func replayedVarnish(compresses bool) plan {
	p := varnish()
	backend := slices.Index(p.args, "-b")
	p.args[backend], p.args[backend+1] = "-f", "$DIR/config"
	p.args[slices.Index(p.args, "-s")+1] = fmt.Sprintf("malloc,%dm", replayMemory)
	p.args = append(p.args, "-p", "shortlived=0", "-p", "lru_interval=0", "-p", "nuke_limit=10000")
	p.config = fmt.Sprintf(`vcl 4.1;
		backend origin { .host = "$ORIGIN"; }
		sub vcl_backend_response { set beresp.do_gzip = %t; }`, compresses)
	return p
}

// measureReplays counts the origin's requests behind a full cache.
func measureReplays(l *lab) error {
	all := madeUpTraffic()
	if l.trace != "" {
		requests, err := readTrace(l.trace)
		if err != nil {
			return err
		}
		all = append(all, traffic{"The trace", requests, false}, traffic{"The trace, compressed", requests, true})
	}
	for _, t := range all {
		if !strings.Contains(t.name, l.traffic) {
			continue
		}
		var counts []int64
		for _, p := range []plan{replayedCorral(l, "on", t.compresses), replayedVarnish(t.compresses)} {
			count, err := replay(l, p, t.requests)
			if err != nil {
				return fmt.Errorf("%s, through %s: %w", t.name, p.name, err)
			}
			counts = append(counts, count)
		}
		fmt.Printf("%s, %d requests: Corral asks the origin %d times, and Varnish %d (%.2f)\n",
			t.name, len(t.requests), counts[0], counts[1], float64(counts[0])/float64(counts[1]))
		forecast, err := forecastOf(l, t)
		if err != nil {
			return fmt.Errorf("%s, under observe: %w", t.name, err)
		}
		fmt.Printf("\tobserve foresees %d, which is off by %.1f%% of the requests\n", forecast, percentOf(forecast-counts[0], len(t.requests)))
	}
	return nil
}

func replay(l *lab, p plan, requests []pageRequest) (originRequests int64, err error) {
	defer l.stopAll()
	servers, err := l.start(p)
	if err != nil {
		return 0, err
	}
	return replayAt(l, servers[0], requests)
}

func replayAt(l *lab, s *server, requests []pageRequest) (originRequests int64, err error) {
	client := clientAt(1)
	defer client.CloseIdleConnections()
	before := l.origin.requests.Load()
	var next atomic.Int64
	var clients errgroup.Group
	for range replayClients {
		clients.Go(func() error {
			for i := int(next.Add(1)) - 1; i < len(requests); i = int(next.Add(1)) - 1 {
				if err := requests[i].send(l, client, s); err != nil {
					return err
				}
			}
			return nil
		})
	}
	err = clients.Wait()
	return l.origin.requests.Load() - before, err
}

func (r pageRequest) send(l *lab, client *http.Client, to *server) error {
	kind := "html"
	if r.brief {
		kind = "fleeting"
	}
	request, err := http.NewRequestWithContext(l.ctx, http.MethodGet, to.url(fmt.Sprint(path(kind, r.size), r.page)), nil)
	if err != nil {
		return err
	}
	request.Header.Set("Accept-Encoding", "gzip")
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	size, err := io.Copy(io.Discard, response.Body)
	if err == nil && (response.StatusCode != http.StatusOK || size != int64(r.size) && response.Header.Get("Content-Encoding") == "") {
		err = fmt.Errorf("page %d: got %d with %d bytes", r.page, response.StatusCode, size)
	}
	return err
}
