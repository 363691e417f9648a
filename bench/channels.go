package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/corral/corral/internal/report"
)

const (
	feedHosts  = 10
	feedEvents = 100_000
	heldPolls  = 5000
)

// longFeed has all its events on one page, which is the most that a subscriber can be made to read.
var longFeed = sync.OnceValue(func() []byte {
	var feed bytes.Buffer
	feed.WriteString(`<feed xmlns="http://www.w3.org/2005/Atom" xmlns:cc="http://purl.org/syndication/cache-channel">`)
	updated := time.Now().Add(-time.Hour)
	for i := range feedEvents {
		fmt.Fprintf(&feed, `<entry><id>urn:event:%d</id><updated>%s</updated><link href="/post/%d"/><cc:stale/></entry>`,
			i, updated.Add(time.Duration(i)*10*time.Millisecond).Format(time.RFC3339), i)
	}
	feed.WriteString("</feed>")
	return feed.Bytes()
})

// cpuSeconds returns the processor time that the server has used.
func (s *server) cpuSeconds() float64 {
	const ticksASecond, userField = 100, 11
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", s.cmd.Process.Pid))
	var user, system float64
	if fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:])); len(fields) > userField+1 {
		_, _ = fmt.Sscan(fields[userField]+" "+fields[userField+1], &user, &system)
	}
	return (user + system) / ticksASecond
}

// send makes a request that must get a 200.
func send(l *lab, method, url, host, body string) (answer []byte, header http.Header, err error) {
	request, err := http.NewRequestWithContext(l.ctx, method, url, strings.NewReader(body))
	if err != nil {
		return nil, nil, err
	}
	request.Host = host
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, nil, err
	}
	defer func() { _ = response.Body.Close() }()
	if answer, err = io.ReadAll(response.Body); err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s answered %d: %.200s", url, response.StatusCode, answer)
	}
	return answer, response.Header, err
}

func measureChannels(l *lab) error {
	if err := measureLongFeed(l); err != nil {
		return err
	}
	l.stopAll()
	return measureHeldPolls(l)
}

func measureLongFeed(l *lab) error {
	servers, err := l.start(caddyPlan(l, "Corral", "corral {\nmax_memory 64MiB\n}", "collapsed_forwarding\ncache_channel\n"+proxyLine, false))
	if err != nil {
		return err
	}
	s := servers[0]
	began, idle := time.Now(), s.cpuSeconds()
	for i := range feedHosts {
		if _, _, err := send(l, http.MethodGet, s.url(path("announced", pageSize)), fmt.Sprint(i, ".example"), ""); err != nil {
			return err
		}
	}
	if err := await(l, "every channel to connect", func() bool {
		var channels []report.Channel
		answer, _, _ := send(l, http.MethodGet, "http://"+s.admin+"/corral/channels", s.admin, "")
		connected := 0
		if json.Unmarshal(answer, &channels) == nil {
			for _, c := range channels {
				if c.State == report.ChannelConnected {
					connected++
				}
			}
		}
		time.Sleep(100 * time.Millisecond)
		return connected == feedHosts
	}); err != nil {
		return err
	}
	fmt.Printf("%d hosts name one feed of %d events, with max_memory 64MiB: connected after %.1f s and %.1f s of CPU, at a peak of %.0f MiB\n",
		feedHosts, feedEvents, time.Since(began).Seconds(), s.cpuSeconds()-idle, s.memory("VmHWM"))
	return nil
}

// measureHeldPolls publishes the event that fills a page, as that is the longest to render.
func measureHeldPolls(l *lab) error {
	servers, err := l.start(caddyPlan(l, "Corral", "", "cache_channel_feed /changes bench {\nprecision 1h\n}", false))
	if err != nil {
		return err
	}
	s := servers[0]
	publish := func(events int) error {
		uris := strings.TrimSuffix(strings.Repeat(`"/post",`, events), ",")
		_, _, err := send(l, http.MethodPost, "http://"+s.admin+"/corral/feeds/bench/events", s.admin, `{"uris": [`+uris+`]}`)
		return err
	}
	// The admin API knows the feed a moment after the site has begun to listen.
	if err := await(l, "the first events", func() bool { return publish(199) == nil }); err != nil {
		return err
	}
	_, header, err := send(l, http.MethodGet, s.url("/changes"), "feed.example", "")
	if err != nil {
		return err
	}
	var polls errgroup.Group
	for range heldPolls {
		conn, err := net.Dial("tcp", s.address)
		if err != nil {
			return err
		}
		defer func() { _ = conn.Close() }()
		if _, err := fmt.Fprintf(conn, "GET /changes HTTP/1.1\r\nHost: feed.example\r\nPrefer: wait=60\r\nIf-None-Match: %s\r\n\r\n", header.Get("Etag")); err != nil {
			return err
		}
		polls.Go(func() error {
			response, err := http.ReadResponse(bufio.NewReader(conn), nil)
			if err != nil {
				return err
			}
			defer func() { _ = response.Body.Close() }()
			if _, err = io.Copy(io.Discard, response.Body); err == nil && response.StatusCode != http.StatusOK {
				err = fmt.Errorf("a held poll got %d", response.StatusCode)
			}
			return err
		})
	}
	time.Sleep(2 * gathering)
	began, idle := time.Now(), s.cpuSeconds()
	if err := publish(1); err != nil {
		return err
	}
	if err := polls.Wait(); err != nil {
		return err
	}
	fmt.Printf("One event for %d held polls: all have it after %.2f s, and %.2f s of CPU\n", heldPolls, time.Since(began).Seconds(), s.cpuSeconds()-idle)
	return nil
}
