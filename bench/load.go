package main

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// The connections that rate, without TLS, and fill keep open.
const rateConnections, fillConnections = 64, 16

// workload is what the load generator asks for.
type workload struct {
	title  string
	path   string
	name   string // a Lua expression for the end of each request's path, in which n counts requests
	header string
	method string // with name only; by default GET
	warmUp int    // seconds beyond the first, to fill the store
	hits   bool   // no request may reach the origin once it is warm
	http1  bool   // also over TLS
	lone   bool   // one connection, with one request at a time
}

var (
	rateLine    = regexp.MustCompile(`Requests/sec:\s+([\d.]+)|finished in .*?, ([\d.]+) req/s`)
	troubleLine = regexp.MustCompile(`Non-2xx|Socket errors|[1-9]\d* (failed|4xx|5xx)`)
	runs        atomic.Int64

	client = &http.Client{Transport: &http.Transport{
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, MaxIdleConnsPerHost: 64, DisableCompression: true,
	}}
)

// rate runs one round, and returns the requests a second.
func (l *lab) rate(s *server, w workload, seconds int) (float64, error) {
	connections, h2Connections, streams := rateConnections, 16, 4
	if w.lone {
		connections, h2Connections, streams = 1, 1, 1
	}
	args := []string{"wrk", "-t1", fmt.Sprint("-c", connections), "--timeout", "10s", fmt.Sprint("-d", seconds)}
	if s.secure && !w.http1 {
		args = []string{"h2load", "-t1", fmt.Sprint("-c", h2Connections), fmt.Sprint("-m", streams), fmt.Sprint("-D", seconds)}
	}
	if w.header != "" {
		args = append(args, "-H", w.header)
	}
	if w.name != "" {
		script := filepath.Join(s.dir, "load.lua")
		text := fmt.Sprintf("local n, run = 0, %d\nmath.randomseed(run)\n"+
			"request = function() n = n + 1; return wrk.format(%q, %q .. (%s)) end\n", runs.Add(1), cmp.Or(w.method, http.MethodGet), w.path, w.name)
		if err := os.WriteFile(script, []byte(text), 0o600); err != nil {
			return 0, err
		}
		args = append(args, "-s", script)
	}
	output, err := exec.CommandContext(l.ctx, args[0], append(args[1:], s.url(w.path))...).CombinedOutput()
	found := rateLine.FindStringSubmatch(string(output))
	if err != nil || found == nil || troubleLine.Match(output) {
		return 0, fmt.Errorf("%s failed on %s (%v):\n%s", args[0], s.name, fmt.Sprint(err), output)
	}
	return strconv.ParseFloat(found[1]+found[2], 64)
}

// row is the median rates of one workload, and the median over the rounds of the first server's ratio to each.
type row struct {
	title         string
	servers       []*server
	rates, ratios []float64
}

// race runs the servers in turn, after a round to warm them, and prints the result.
func (l *lab) race(w workload, servers ...*server) (row, error) {
	r := row{title: w.title, servers: servers}
	for _, s := range servers {
		if _, err := l.rate(s, w, 1+w.warmUp); err != nil {
			return r, err
		}
	}
	fetched := l.origin.requests.Load()
	rates, ratios := make([][]float64, len(servers)), make([][]float64, len(servers))
	for round := range l.rounds {
		for turn := range servers {
			i := (turn + round) % len(servers)
			rate, err := l.rate(servers[i], w, l.seconds)
			if err != nil {
				return r, err
			}
			rates[i] = append(rates[i], rate)
		}
		for i := range servers {
			ratios[i] = append(ratios[i], rates[0][round]/rates[i][round])
		}
	}
	if missed := l.origin.requests.Load() - fetched; w.hits && missed > 0 {
		return r, fmt.Errorf("%s: %d requests reached the origin", w.title, missed)
	}
	var cells []string
	for i, s := range servers {
		r.rates, r.ratios = append(r.rates, median(rates[i])), append(r.ratios, median(ratios[i]))
		if cells = append(cells, fmt.Sprintf("%s %.0f/s", s.name, r.rates[i])); i > 0 {
			cells[i] += fmt.Sprintf(" (ratio %.2f, from %.2f to %.2f)", r.ratios[i], slices.Min(ratios[i]), slices.Max(ratios[i]))
		}
	}
	fmt.Printf("%s: %s\n", w.title, strings.Join(cells, "; "))
	return r, nil
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// get reads a reply, and checks its length.
func (l *lab) get(url string, size int, header http.Header) error {
	request, err := http.NewRequestWithContext(l.ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	if header != nil {
		request.Header, request.Host = header, header.Get("Host")
	}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	n, err := io.Copy(io.Discard, response.Body)
	if err == nil && (n != int64(size) || response.StatusCode >= http.StatusMultipleChoices) {
		err = fmt.Errorf("%s: got %d with %d bytes, want %d", url, response.StatusCode, n, size)
	}
	return err
}

// fill asks once for each of the public objects numbered from first up to end.
func (l *lab) fill(s *server, size, first, end int) error {
	var clients errgroup.Group
	for c := range fillConnections {
		clients.Go(func() (err error) {
			for i := first + c; i < end && err == nil; i += fillConnections {
				err = l.get(s.url(path("public", size)+strconv.Itoa(i)), size, nil)
			}
			return err
		})
	}
	return clients.Wait()
}
