package main

import (
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"
)

// scan sends three times max_memory through the cache, while a tenth of it stays popular.
func scan(size int) func(*lab, *server, int) (string, error) {
	return func(l *lab, s *server, limit int) (string, error) {
		const laps = 6
		popular, lap := limit/10/size, limit/2/size
		if err := makePopular(l, s, size, popular); err != nil {
			return "", err
		}
		var refetched int64
		for i := range laps {
			if err := l.fill(s, size, popular+i*lap, popular+(i+1)*lap); err != nil {
				return "", err
			}
			fetched := l.origin.requests.Load()
			if err := l.fill(s, size, 0, popular); err != nil {
				return "", err
			}
			refetched += l.origin.requests.Load() - fetched
		}
		return fmt.Sprintf("%.1f%% of the requests for popular objects were hits", 100-100*float64(refetched)/float64(laps*popular)), nil
	}
}

// makePopular asks for the first n objects often enough that a scan should not displace them.
func makePopular(l *lab, s *server, size, n int) (err error) {
	for i := 0; i < 4 && err == nil; i++ {
		err = l.fill(s, size, 0, n)
	}
	return err
}

const largeMisses = 100

// missTogether runs twice, so that the second round meets a full store and the garbage of the first.
func missTogether(l *lab, s *server, _ int) (string, error) {
	const size = 30 << 20
	began := time.Now()
	for range 2 {
		var clients errgroup.Group
		all := l.origin.requests.Load() + largeMisses
		l.origin.gate.Lock()
		for range largeMisses {
			clients.Go(func() error { return l.get(s.url(fmt.Sprint(path("held", size), runs.Add(1))), size, nil) })
		}
		err := await(l, "every miss to reach the origin", func() bool { return l.origin.requests.Load() >= all })
		l.origin.gate.Unlock()
		if err != nil {
			return "", err
		}
		if err := clients.Wait(); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("two rounds took %.1f s", time.Since(began).Seconds()), nil
}

// hitFullStore runs longer on a larger store, where the garbage of hits takes longer to bring on a collection.
func hitFullStore(l *lab, s *server, limit int) (string, error) {
	const size = 16 << 10
	popular := limit / 4 / size
	if err := makePopular(l, s, size, popular); err != nil {
		return "", err
	}
	if err := l.fill(s, size, popular, popular+limit/size); err != nil {
		return "", err
	}
	fetched, seconds := l.origin.requests.Load(), 4+limit/(64<<20)
	rate, err := l.rate(s, workload{path: path("public", size), name: fmt.Sprintf("math.random(0, %d)", popular-1)}, seconds)
	return fmt.Sprintf("%.0f/s of 16 KiB for %d s, with %d misses", rate, seconds, l.origin.requests.Load()-fetched), err
}

func await(l *lab, what string, reached func() bool) error {
	for deadline := time.Now().Add(time.Minute); !reached(); time.Sleep(5 * time.Millisecond) {
		if l.ctx.Err() != nil || time.Now().After(deadline) {
			return fmt.Errorf("gave up waiting for %s", what)
		}
	}
	return nil
}
