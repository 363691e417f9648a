package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// origin answers /<kind>/<size>/<any name>. The kinds are:
//
//	public, private, html   as they say
//	fleeting                has a lifetime of a second
//	tagged                  has Vary and three tags
//	held                    is public once the gate opens
//	rendered, brief         are public once a worker has had time; brief has a short lifetime
//	mortal                  has an outage
//	announced, feed         name a channel, and are that channel
//	film                    is far away, and honours ranges
//	esi, slow               are a template, and one of its fragments
type origin struct {
	address  string
	html     []byte
	requests atomic.Int64
	gate     sync.RWMutex
	workers  workerPool
	films    filmServer
	mortal   atomic.Pointer[mortalOrigin]
}

var filler = bytes.Repeat([]byte("0123456789abcdef"), 1<<16)

func startOrigin() (*origin, error) {
	// A real page, which every Go installation has.
	root, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		return nil, err
	}
	html, err := os.ReadFile(filepath.Join(strings.TrimSpace(string(root)), "doc", "go_spec.html"))
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	o := &origin{address: listener.Addr().String(), html: html, workers: workerPool{busy: make(chan struct{}, originWorkers)}}
	go func() { _ = http.Serve(listener, o) }()
	return o, nil
}

func (o *origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.requests.Add(1)
	_, _ = io.Copy(io.Discard, r.Body)
	parts := append(strings.Split(r.URL.Path, "/"), "", "")
	size, _ := strconv.Atoi(parts[2])
	header, page := w.Header(), filler
	header.Set("Cache-Control", "max-age=3600")
	header.Set("Content-Type", "application/octet-stream")
	header.Set("Content-Length", strconv.Itoa(size))
	switch parts[1] {
	case "private":
		header.Set("Cache-Control", "private")
	case "fleeting":
		header.Set("Cache-Control", "max-age=1")
	case "tagged":
		header.Set("Vary", "Accept-Encoding")
		header.Set("Cache-Tag", "site, section-"+parts[3][len(parts[3])-1:]+", page-"+parts[3])
	case "html":
		header.Set("Content-Type", "text/html")
		page = o.html
	case "film":
		o.films.serve(w, r, int64(size))
		return
	case "mortal":
		if !o.mortal.Load().admit(w, r) {
			return
		}
	case "announced":
		header.Set("Cache-Control", `max-age=1, channel="/feed", channel-maxage`)
	case "feed":
		header.Del("Content-Length")
		header.Set("Etag", `"1"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(longFeed()))
		return
	case "esi":
		serveTemplate(w, size, parts[3], parts[4])
		return
	case "slow":
		time.Sleep(slowFragment)
	case "held":
		o.gate.RLock()
		defer o.gate.RUnlock()
	case "brief":
		header.Set("Cache-Control", siteCacheControl)
		fallthrough
	case "rendered":
		if !o.workers.render(r.Context()) {
			return
		}
	}
	for ; size > 0; size -= len(page) {
		if _, err := w.Write(page[:min(size, len(page))]); err != nil {
			return
		}
	}
}

func path(kind string, size int) string { return fmt.Sprintf("/%s/%d/", kind, size) }
