package main

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"
)

const diskLine = "disk $DIR/cache 8GiB"

func measureDisk(l *lab) error {
	for _, measure := range []func(*lab) error{measureLargeObject, measureDiskHits, measureWarmStart} {
		if err := measure(l); err != nil {
			return err
		}
		l.stopAll()
	}
	return nil
}

func measureLargeObject(l *lab) error {
	const clients, part = 20, 1 << 20
	size := int64(2 << 30)
	servers, err := l.start(corral(l, diskLine))
	if err != nil {
		return err
	}
	url, fetched := servers[0].url(path("public", int(size))), l.origin.requests.Load()
	var herd errgroup.Group
	for range clients {
		herd.Go(func() error { return l.get(url, int(size), nil) })
	}
	if err = herd.Wait(); err == nil {
		err = l.get(url, int(size), nil)
	}
	for start := int64(0); start < size && err == nil; start += size / 10 {
		end := min(start+part, size)
		err = l.get(url, int(end-start), http.Header{"Range": {fmt.Sprintf("bytes=%d-%d", start, end-1)}})
	}
	if err == nil {
		fmt.Printf("2 GiB for %d clients, then whole and in ranges: %d fetch, peak %.0f MiB resident\n",
			clients, l.origin.requests.Load()-fetched, servers[0].memory("VmHWM"))
	}
	return err
}

func measureDiskHits(l *lab) error {
	const size = 10 << 20
	copying := nginx(false)
	copying.name = "nginx without sendfile"
	servers, err := l.start(corral(l, diskLine+"\nmax_object_size 1MiB"), nginx(false, size), copying)
	if err != nil {
		return err
	}
	w := hitsOf(size)
	w.title, w.warmUp = "disk hits, "+w.title, 2
	if _, err := l.race(w, servers...); err != nil {
		return err
	}
	l.stopAll()
	return compareHits(l, diskLine, "disk", hitSizes...)
}

// compareHits races hits in memory with a line in the global option against those without it, and the peers.
func compareHits(l *lab, line, name string, sizes ...int) error {
	with, without := corral(l, line), corral(l, "")
	with.name, without.name = "with "+name, "without"
	servers, err := l.start(with, without, varnish(), caddyPlan(l, "respond", "", respondLine, false))
	for _, size := range sizes {
		if w := hitsOf(size); err == nil {
			w.title = "memory hits, " + w.title
			_, err = l.race(w, servers...)
			servers = servers[:3]
		}
	}
	return err
}

func measureWarmStart(l *lab) error {
	const objects, size = 100_000, 1 << 10
	servers, err := l.start(corral(l, diskLine))
	if err != nil {
		return err
	}
	s := servers[0]
	if err := l.fill(s, size, 0, objects); err != nil {
		return err
	}
	fetched := l.origin.requests.Load()
	var starts []float64
	for round := range l.rounds {
		s.stop()
		began := time.Now()
		if err = s.launch(); err == nil {
			err = l.get(s.url(path("public", size)+strconv.Itoa(round*997%objects)), size, nil)
		}
		if err != nil {
			return err
		}
		starts = append(starts, milliseconds(time.Since(began)))
	}
	err = l.fill(s, size, 0, objects)
	fmt.Printf("with 100,000 objects on disk: the first hit %.0f ms after starting (worst %.0f); %d of them missed\n",
		median(starts), slices.Max(starts), l.origin.requests.Load()-fetched)
	return err
}

var redisPlan = plan{name: "Redis", args: []string{"redis-server", "--bind", "127.0.0.1", "--port", "$PORT", "--save", ""}}

// measurePosts gives each POST a URL of its own, so that no two purges can be merged.
func measurePosts(l *lab) error {
	redis, err := l.start(redisPlan)
	if err != nil {
		return err
	}
	with, without := corral(l, "redis redis://"+redis[0].address), corral(l, "")
	with.name, without.name = "with Redis", "without"
	servers, err := l.start(with, without)
	if err != nil {
		return err
	}
	w := workload{title: "POSTs to distinct URLs, 1 KiB", method: http.MethodPost, path: path("private", 1<<10), name: `run .. "-" .. n`}
	if _, err := l.race(w, servers...); err != nil {
		return err
	}
	// A node that is cut off has less to do.
	log, err := os.ReadFile(filepath.Join(servers[0].dir, "log"))
	if err == nil && (!bytes.Contains(log, []byte("in touch with the fleet")) || bytes.Contains(log, []byte("cannot use Redis"))) {
		err = fmt.Errorf("the node did not stay in its fleet:\n%s", log)
	}
	return err
}

func measureFleet(l *lab) error {
	redis, err := l.start(redisPlan)
	if err != nil {
		return err
	}
	line := "redis redis://" + redis[0].address
	nodes, err := l.start(corral(l, line), corral(l, line), corral(l, line))
	if err != nil {
		return err
	}
	var lags []float64
	fetched := l.origin.requests.Load()
	for range 4 * l.rounds {
		ends, err := herd(l, 10, 100<<10, nodes...)
		if err != nil {
			return err
		}
		lags = append(lags, milliseconds(slices.Max(ends[1:])-ends[0]))
	}
	fmt.Printf("100 KiB, 10 clients on each of 3 nodes: the other nodes finish %.1f ms after the leader's (worst %.1f); %d fetches for %d objects\n",
		median(lags), slices.Max(lags), l.origin.requests.Load()-fetched, len(lags))
	return compareHits(l, line, "Redis", hitSizes[0])
}
