package main

import (
	"context"
	"fmt"
	"net"
	"sync/atomic"
	"time"
)

const (
	originWorkers = 16
	renderTime    = 100 * time.Millisecond
)

// workerPool is an application server: requests queue in order, and a worker skips one whose connection has closed.
type workerPool struct {
	busy              chan struct{}
	pending, rendered atomic.Int64
	peak              atomic.Int64 // of pending
}

func (p *workerPool) render(ctx context.Context) bool {
	pending := p.pending.Add(1)
	for peak := p.peak.Load(); pending > peak && !p.peak.CompareAndSwap(peak, pending); {
		peak = p.peak.Load()
	}
	defer p.pending.Add(-1)
	p.busy <- struct{}{}
	defer func() { <-p.busy }()
	if ctx.Err() != nil {
		return false
	}
	time.Sleep(renderTime)
	p.rendered.Add(1)
	return true
}

// measureOrphans shows what clients who have left cost the next visitor.
func measureOrphans(l *lab) error {
	const clients, size, patience = 2000, 1 << 10, 2 * time.Second
	servers, err := l.start(corral(l, ""))
	if err != nil {
		return err
	}
	s, pool := servers[0], &l.origin.workers
	before := pool.rendered.Load()
	var left atomic.Int64
	for i := range clients {
		conn, err := net.Dial("tcp", s.address)
		if err != nil {
			return err
		}
		time.AfterFunc(patience, func() {
			_ = conn.Close()
			left.Add(1)
		})
		if _, err := fmt.Fprintf(conn, "GET %s%d HTTP/1.1\r\nHost: orphans.example\r\n\r\n", path("rendered", size), i); err != nil {
			return err
		}
	}
	if err := await(l, "the clients to leave", func() bool { return left.Load() == clients }); err != nil {
		return err
	}
	inTime, asked := pool.rendered.Load()-before, time.Now()
	if err := l.get(s.url(path("rendered", size)+"next"), size, nil); err != nil {
		return err
	}
	waited := time.Since(asked)
	if err := await(l, "the origin to fall idle", func() bool { return pool.pending.Load() == 0 }); err != nil {
		return err
	}
	rendered := pool.rendered.Load() - before - 1
	fmt.Printf("%d clients give up after %v: the next visitor waits %.2f s; %d of their pages were rendered, %d after the last had left\n",
		clients, patience, waited.Seconds(), rendered, rendered-inTime)
	return nil
}
