package memory

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const (
	mixObjects   = 48 // four of each size from 1 KiB to 2 MiB: twice max_memory
	mixClients   = 6
	mixExchanges = 150 // for each client
)

// mixedLoad is an origin whose objects change between two editions, and clients that check them.
type mixedLoad struct {
	t        *testing.T
	site     *rig.Site
	bodies   [mixObjects][2]string
	editions [mixObjects]atomic.Int64

	hits, ranges, compressed, revalidations atomic.Int64
}

func (m *mixedLoad) answer(r *http.Request, n int) rig.Reply {
	object, _ := strconv.Atoi(r.URL.Path[1:])
	edition := m.editions[object].Load()
	reply := rig.Reply{
		CacheControl: "max-age=600", ETag: fmt.Sprintf(`"%d"`, edition), Header: rig.Lines{fmt.Sprint("X-Edition: ", edition)},
	}
	if object%5 == 0 {
		reply.Age = 700 // every request revalidates
	}
	if r.Header.Get("If-None-Match") == reply.ETag {
		m.revalidations.Add(1)
		reply.Status = http.StatusNotModified
	} else {
		reply.Body, reply.Chunked = m.bodies[object][edition%2], n%3 == 0
	}
	return reply
}

// mixedRead is a response whose body is still to be read.
type mixedRead struct {
	*http.Response
	object, from, to int
	slow             bool
}

func (m *mixedLoad) open(client *http.Client, random *rand.Rand) (read mixedRead, err error) {
	// The smaller of two draws makes some objects popular.
	read = mixedRead{object: min(random.IntN(mixObjects), random.IntN(mixObjects)), slow: random.IntN(4) == 0}
	request, err := http.NewRequestWithContext(m.t.Context(), http.MethodGet, m.site.URL(fmt.Sprint("/", read.object)), nil)
	if err != nil {
		return read, err
	}
	switch size := len(m.bodies[read.object][0]); random.IntN(4) {
	case 0:
		read.from = random.IntN(size)
		read.to = read.from + 1 + random.IntN(size-read.from)
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", read.from, read.to-1))
	case 1:
		request.Header.Set("Accept-Encoding", "gzip")
	}
	read.Response, err = client.Do(request)
	return read, err
}

// sips reads a little at a time, and lets everyone else run in between.
type sips struct{ io.Reader }

func (s sips) Read(p []byte) (int, error) {
	runtime.Gosched()
	return s.Reader.Read(p[:min(len(p), 4<<10)])
}

// check reads the body, and compares it with the edition that its header names.
func (m *mixedLoad) check(read mixedRead) error {
	defer func() { _ = read.Body.Close() }()
	edition, err := strconv.Atoi(read.Header.Get("X-Edition"))
	if err != nil {
		return fmt.Errorf("got %d without an edition", read.StatusCode)
	}
	want := m.bodies[read.object][edition%2]
	if read.StatusCode == http.StatusPartialContent {
		m.ranges.Add(1)
		want = want[read.from:read.to]
	}
	if (rig.Response{Header: read.Header}).Cache("hit") {
		m.hits.Add(1)
	}
	var body io.Reader = read.Body
	if read.slow {
		body = sips{body}
	}
	if read.Header.Get("Content-Encoding") == "gzip" {
		m.compressed.Add(1)
		if body, err = gzip.NewReader(body); err != nil {
			return err
		}
	}
	got := bytes.NewBuffer(make([]byte, 0, len(want)+bytes.MinRead))
	if _, err := got.ReadFrom(body); err != nil {
		return fmt.Errorf("after %d bytes of %d: %w", got.Len(), len(want), err)
	}
	if got.String() != want {
		return fmt.Errorf("got %d with %d bytes that are not the %d wanted", read.StatusCode, got.Len(), len(want))
	}
	return nil
}

// visit leaves some bodies unread until several more have stalled, by when the store has turned over.
func (m *mixedLoad) visit(client *http.Client, random *rand.Rand, progress chan<- struct{}) {
	finish := func(read mixedRead) {
		if err := m.check(read); err != nil {
			m.t.Errorf("/%d over %s, asked with %v, %s: %v", read.object, read.Proto, read.Request.Header, read.Header.Get("Cache-Status"), err)
		}
	}
	var stalled []mixedRead
	for i := 0; i < mixExchanges && !m.t.Failed(); i++ {
		switch read, err := m.open(client, random); {
		case err != nil:
			m.t.Error(err)
		case random.IntN(5) == 0:
			stalled = append(stalled, read)
		default:
			finish(read)
		}
		if len(stalled) > 4 {
			finish(stalled[0])
			stalled = stalled[1:]
		}
		progress <- struct{}{}
	}
	for _, read := range stalled {
		finish(read)
	}
}

// disturb purges now and then, once for each step of the clients' progress.
func (m *mixedLoad) disturb(random *rand.Rand) {
	object := random.IntN(mixObjects)
	url := m.site.URL(fmt.Sprint("/", object))
	switch draw := random.IntN(200); {
	case draw == 0:
		m.site.Purge(`{"all": true}`)
	case draw == 1:
		m.site.Purge(`{"all": true, "soft": true}`)
	case draw < 12:
		m.editions[object].Add(1)
		m.site.Purge(fmt.Sprintf(`{"urls": [%q], "soft": %t}`, url, draw%2 == 0))
	case draw < 22:
		m.site.Purge(fmt.Sprintf(`{"urls": [%q], "soft": true}`, url))
	}
}

const servesNarrowClients = "servers {\nprotocols h1 h2c\n}"

// narrowClient speaks HTTP/2 with a small window. Over HTTP/1.1 the sockets can swallow a whole body,
// and Caddy would not notice that its reader has stalled.
func narrowClient() *http.Client {
	var protocols http.Protocols
	protocols.SetUnencryptedHTTP2(true)
	return &http.Client{Transport: &http.Transport{
		Protocols: &protocols, DisableCompression: true, HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 32 << 10},
	}}
}

func TestEveryByteIsRightAmongSlowReadersEvictionsAndPurges(t *testing.T) {
	rig.Slow(t)
	var bodies [mixObjects][2]string
	for object := range bodies {
		for edition := range 2 {
			bodies[object][edition] = rig.Text(fmt.Sprint(object, strings.Repeat("-", 40), edition), 1<<10<<(object%12))
		}
	}
	for name, disk := range map[string]string{"memory": "", "disk": "disk $DIR/cache 16MiB"} {
		t.Run(name, func(t *testing.T) {
			config := rig.Proxy(fixture.CacheWith("compress gzip")).WithCorral("max_memory 8MiB\n" + disk)
			config.Global = servesNarrowClients
			m := &mixedLoad{t: t, site: rig.Run(t, config), bodies: bodies}
			m.site.Origin.Script("*", m.answer)
			const seed = 15708949830279238605

			progress := make(chan struct{}, mixClients*mixExchanges)
			var clients sync.WaitGroup
			defer clients.Wait() // a purge that fails must not end the test under them
			for i := range uint64(mixClients) {
				client := narrowClient()
				if i%3 == 0 {
					client = m.site.HTTP1()
				}
				client.Timeout = 2 * time.Minute
				clients.Go(func() {
					defer client.CloseIdleConnections()
					m.visit(client, rand.New(rand.NewPCG(seed, i)), progress)
				})
			}
			go func() {
				clients.Wait()
				close(progress)
			}()
			random := rand.New(rand.NewPCG(seed, mixClients))
			for range progress {
				m.disturb(random)
			}

			m.site.Settle()
			awaitNothingInTransit(t, m.site)
			for what, count := range map[string]*atomic.Int64{
				"hit": &m.hits, "range": &m.ranges, "compressed body": &m.compressed, "304": &m.revalidations,
			} {
				if count.Load() == 0 {
					t.Errorf("the load had no %s", what)
				}
			}
		})
	}
}
