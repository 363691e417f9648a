package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

// resumed is how many stalled readers read to the end.
const resumed = 150

// stall is readers that stop after the header of a hit, which then leaves the store.
type stall struct {
	readers, size int
	distinct      bool // one object for each reader, a storeful at a time; otherwise all share one storeful
}

type stalledReader struct {
	conn net.Conn
	body io.Reader
}

func (st stall) run(l *lab, s *server, limit int) (string, error) {
	var readers []stalledReader
	defer func() { closeAll(readers) }()
	storeful := limit / st.size
	held := storeful * 7 / 8 // leaves room for headers and indexes
	var next, objects, hits, purged int
	var began time.Time
	traffic := func(n int) error {
		next += n
		return l.fill(s, st.size, next-n, next)
	}
	for len(readers) < st.readers {
		wave := st.readers
		if st.distinct {
			wave = min(held, st.readers-len(readers))
		}
		// A full store may refuse newcomers, and the readers need hits.
		if _, err := purge(l, s, map[string]any{"all": true}); err != nil {
			return "", err
		}
		var urls []string
		for i := range min(held, wave) {
			urls = append(urls, s.url(path("public", st.size)+strconv.Itoa(next+i)))
		}
		if err := traffic(len(urls)); err != nil {
			return "", err
		}
		if objects += len(urls); began.IsZero() {
			began = time.Now()
		}
		for i := range wave {
			reader, hit, err := openStalled(l, s, urls[i%len(urls)])
			if err != nil {
				return "", err
			}
			if readers = append(readers, reader); hit {
				hits++
			}
		}
		if err := askAhead(l, s, st.size, next, next+storeful); err != nil {
			return "", err
		}
		if err := traffic(storeful); err != nil {
			return "", err
		}
		// An object with many readers can be too popular for any traffic to evict.
		n, err := purge(l, s, map[string]any{"urls": urls})
		if err != nil {
			return "", err
		}
		purged += n
	}
	if err := traffic(storeful); err != nil {
		return "", err
	}
	stalled := time.Since(began).Seconds()
	if err := st.resume(readers); err != nil {
		return "", fmt.Errorf("after a stall of %.0f s (Caddy cuts a reader off at 60 s): %w", stalled, err)
	}
	return fmt.Sprintf("%d hits on %d objects, %d evicted and %d purged; %d read their whole body after up to %.0f s",
		hits, objects, objects-purged, purged, resumed, stalled), nil
}

// resume reads a sample at once, so that none waits its way into Caddy's write timeout.
func (st stall) resume(readers []stalledReader) error {
	var sample []stalledReader
	for i := range resumed {
		sample = append(sample, readers[i*len(readers)/resumed])
	}
	return readToEnd(sample, st.size)
}

func readToEnd(readers []stalledReader, size int) error {
	var all errgroup.Group
	for _, r := range readers {
		all.Go(func() error {
			n, err := io.Copy(io.Discard, r.body)
			if err == nil && n != int64(size) {
				err = fmt.Errorf("a reader got %d bytes of %d", n, size)
			}
			return err
		})
	}
	return all.Wait()
}

// askAhead makes objects popular with HEAD requests, which store nothing, so that a full store will admit them.
func askAhead(l *lab, s *server, size, first, end int) error {
	const times = 16
	for i := range times * (end - first) {
		request, err := http.NewRequestWithContext(l.ctx, http.MethodHead, s.url(path("public", size)+strconv.Itoa(first+i/times)), nil)
		if err != nil {
			return err
		}
		response, err := client.Do(request)
		if err != nil {
			return err
		}
		_ = response.Body.Close()
	}
	return nil
}

// openStalled asks for url, and reads only the header.
func openStalled(l *lab, s *server, url string) (r stalledReader, hit bool, err error) {
	request, err := http.NewRequest(http.MethodGet, url, nil)
	if err != nil {
		return r, false, err
	}
	dialer := net.Dialer{Control: narrowSocket}
	conn, err := dialer.DialContext(l.ctx, "tcp", s.address)
	if err != nil {
		return r, false, err
	}
	_ = conn.SetDeadline(time.Now().Add(3 * time.Minute))
	var response *http.Response
	if err = request.Write(conn); err == nil {
		response, err = http.ReadResponse(bufio.NewReader(conn), request)
	}
	if err != nil {
		_ = conn.Close()
		return r, false, err
	}
	return stalledReader{conn, response.Body}, strings.Contains(response.Header.Get("Cache-Status"), "hit"), nil
}

// purge returns how many responses the selector reached.
func purge(l *lab, s *server, selector map[string]any) (int, error) {
	body, err := json.Marshal(selector)
	if err != nil {
		return 0, err
	}
	var result struct{ Purged int }
	err = callAdmin(l, s, http.MethodPost, "/corral/purge", string(body), &result)
	return result.Purged, err
}
