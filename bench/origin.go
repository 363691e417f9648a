package main

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
)

// origin answers /<kind>/<size>/<any name>. The kinds are public, private, html, and held, which is
// public once the gate opens.
type origin struct {
	address  string
	requests atomic.Int64
	gate     sync.RWMutex
}

// page is a megabyte of markup that compresses about as real pages do.
var page = func() []byte {
	random := rand.New(rand.NewPCG(1, 1))
	words := make([]string, 2000)
	for i := range words {
		words[i] = strconv.FormatUint(random.Uint64()>>(24+random.UintN(24)), 36)
	}
	common := rand.NewZipf(random, 1.2, 2, uint64(len(words)-1))
	var text []byte
	for len(text) < 1<<20 {
		text = fmt.Appendf(text, "<li class='item'><a href='/products/%d'>", random.IntN(9999))
		for range 12 {
			text = append(append(text, words[common.Uint64()]...), ' ')
		}
		text = append(text, "</a></li>"...)
	}
	return text[:1<<20]
}()

func startOrigin() (*origin, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	o := &origin{address: listener.Addr().String()}
	go func() { _ = http.Serve(listener, o) }()
	return o, nil
}

func (o *origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.requests.Add(1)
	parts := append(strings.Split(r.URL.Path, "/"), "", "")
	size, _ := strconv.Atoi(parts[2])
	header := w.Header()
	header.Set("Cache-Control", "max-age=3600")
	header.Set("Content-Type", "application/octet-stream")
	header.Set("Content-Length", strconv.Itoa(size))
	switch parts[1] {
	case "private":
		header.Set("Cache-Control", "private")
	case "html":
		header.Set("Content-Type", "text/html")
	case "held":
		o.gate.RLock()
		defer o.gate.RUnlock()
	}
	for ; size > 0; size -= len(page) {
		if _, err := w.Write(page[:min(size, len(page))]); err != nil {
			return
		}
	}
}

func path(kind string, size int) string { return fmt.Sprintf("/%s/%d/", kind, size) }
