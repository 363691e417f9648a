package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"
)

// gathering is how long the origin waits after the last client has asked, so that all have joined.
const gathering = time.Second

func measureHerds(l *lab) error {
	var times, memories [2]float64
	for i, c := range []struct {
		plan    plan
		clients int
	}{{corral(l, ""), 1000}, {corral(l, ""), 10_000}, {nginx(false), 10_000}, {varnish(), 10_000}} {
		var took, grew, fetches []float64
		for range l.rounds {
			servers, err := l.start(c.plan)
			if err == nil {
				err = l.get(servers[0].url(path("public", 1)), 1, nil)
			}
			if err != nil {
				return err
			}
			idle, fetched := servers[0].memory("VmRSS"), l.origin.requests.Load()
			ends, err := herd(l, c.clients, 1<<10, servers[0])
			if err != nil {
				return err
			}
			took, grew = append(took, milliseconds(ends[0])), append(grew, servers[0].memory("VmHWM")-idle)
			fetches = append(fetches, float64(l.origin.requests.Load()-fetched))
			l.stopAll()
		}
		fmt.Printf("%s, %d clients: %.0f fetch, all served %.0f ms after the origin's answer", c.plan.name, c.clients, median(fetches), median(took))
		if i < len(times) {
			times[i], memories[i] = median(took), median(grew)
			fmt.Printf(", %.0f MiB above idle", memories[i])
		}
		fmt.Println()
	}
	fmt.Printf("Corral, 10,000 against 1,000: time %.1f, memory %.1f\n", times[1]/times[0], memories[1]/memories[0])
	return nil
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

// herd sends n clients to each server for one new object, and returns how long after the origin's answer
// each server's last client had it all. The first server's clients go first, so that it leads.
func herd(l *lab, n, size int, servers ...*server) ([]time.Duration, error) {
	request := fmt.Sprintf("GET %s%d HTTP/1.1\r\nHost: herd.example\r\n\r\n", path("held", size), runs.Add(1))
	ends := make([]time.Time, n*len(servers))
	var clients errgroup.Group
	var conns []net.Conn
	defer func() {
		for _, conn := range conns {
			_ = conn.Close()
		}
	}()
	gather := func() error {
		l.origin.gate.Lock()
		defer l.origin.gate.Unlock()
		for i := range ends {
			conn, err := net.Dial("tcp", servers[i/n].address)
			if err != nil {
				return err
			}
			conns = append(conns, conn)
			_ = conn.SetDeadline(time.Now().Add(time.Minute))
			if _, err := io.WriteString(conn, request); err != nil {
				return err
			}
			clients.Go(func() error {
				defer func() { ends[i] = time.Now() }()
				return readReply(conn, size)
			})
			if i%n == n-1 {
				time.Sleep(gathering / time.Duration(len(servers)))
			}
		}
		return nil
	}
	if err := gather(); err != nil {
		return nil, err
	}
	answered := time.Now()
	if err := clients.Wait(); err != nil {
		return nil, err
	}
	last := make([]time.Duration, len(servers))
	for i, end := range ends {
		last[i/n] = max(last[i/n], end.Sub(answered))
	}
	return last, nil
}

func readReply(conn net.Conn, size int) error {
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return err
	}
	n, err := io.Copy(io.Discard, response.Body)
	if err == nil && (response.StatusCode != http.StatusOK || n != int64(size)) {
		err = fmt.Errorf("a client of the herd got %d with %d bytes", response.StatusCode, n)
	}
	return err
}
