package observe

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/corral/corral/internal/coding"
	"github.com/corral/corral/internal/observe/detect"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
)

const (
	// maxText is how much of a body is compared, both as it is sent and once it is decoded.
	maxText = 512 << 10
	// maxHeld bounds the texts that are arriving or waiting.
	maxHeld = 4 << 20
	maxJobs = 256
	// The comparer works for a tenth of one core's time, and may save up two seconds of that.
	workPerSecond = 100 * time.Millisecond
	workSaved     = 2 * time.Second
	// packEvery is how many texts there are for each that is compressed, to learn what compress would save.
	packEvery = 64
)

// skipReason is why a response that a copy would have replaced was not compared.
type skipReason int

const (
	firstOfPage skipReason = iota
	withoutBody
	notText
	unreadable
	busy
	skipReasons // how many there are
)

var skipNames = [skipReasons]string{"first", "no-body", "not-text", "unreadable", "busy"}

// comparer decodes and compares texts on a goroutine of its own.
type comparer struct {
	jobs     chan func()
	stopped  chan struct{}
	work     *rate.Limiter // in microseconds
	held     atomic.Int64
	skipped  [skipReasons]atomic.Int64
	perMille atomic.Int64 // of a text's size, once it is compressed

	// Only that goroutine uses these.
	detector      *detect.Detector
	compared      int64
	decoded       []byte
	cures         cures
	texts         int64
	plain, packed int64
}

func startComparer() *comparer {
	c := &comparer{jobs: make(chan func(), maxJobs), stopped: make(chan struct{}), detector: detect.New(), cures: cures{}}
	c.work = rate.NewLimiter(rate.Limit(workPerSecond.Microseconds()), int(workSaved.Microseconds()))
	c.perMille.Store(1000)
	go func() {
		for {
			select {
			case job := <-c.jobs:
				began := time.Now()
				job()
				c.work.ReserveN(time.Now(), int(min(time.Since(began), workPerSecond).Microseconds()))
			case <-c.stopped:
				return
			}
		}
	}()
	return c
}

func (c *comparer) stop() { close(c.stopped) }

func (c *comparer) skip(reason skipReason) { c.skipped[reason].Add(1) }

// offer never waits.
func (c *comparer) offer(job func()) bool {
	select {
	case c.jobs <- job:
		return true
	default:
		return false
	}
}

func (c *comparer) packedSize(size int64) int64 { return size * c.perMille.Load() / 1000 }

func (c *comparer) noteCookies(host string, setCookie []string) {
	var names []string
	for _, line := range setCookie[:min(len(setCookie), detect.MaxInputs)] {
		names = append(names, cookieInput(line).Name)
	}
	c.offer(func() {
		for _, name := range names {
			c.detector.NoteIssued(host, name)
		}
	})
}

// text is the beginning of a body, on its way to the comparer.
type text struct {
	comparer *comparer
	request  *Request
	response detect.Response
	coding   string
	packs    bool
	buffer   *bytes.Buffer
	held     int64
	cutShort bool
}

var spareBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// begin returns nil for a response that is not to be compared.
func (c *comparer) begin(v *Visit, code int, header http.Header) *text {
	contentType, encoding := rules.MediaType(header.Get("Content-Type")), header.Get("Content-Encoding")
	switch {
	case !isText(contentType):
		c.skip(notText)
	case !coding.CanRead(encoding):
		c.skip(unreadable)
	case c.work.Tokens() <= 0:
		c.skip(busy)
	default:
		t := &text{comparer: c, request: v.request, coding: encoding, packs: v.request.Route.Compresses}
		t.response = detect.Response{Page: v.copy, Status: code, Location: header.Get("Location"), Type: contentType, OwnOnly: !v.storable}
		t.buffer, _ = spareBuffers.Get().(*bytes.Buffer)
		return t
	}
	return nil
}

// isText takes a response without a type for text, as a redirect may have none.
func isText(mediaType string) bool {
	kind, subtype, _ := strings.Cut(mediaType, "/")
	return kind == "" || kind == "text" && subtype != "event-stream" ||
		slices.Contains([]string{"json", "xml", "javascript", "mpegurl"}, subtype[strings.LastIndexAny(subtype, "+-.")+1:])
}

// add reports whether the text wants more. If not, it has ended.
func (t *text) add(p []byte) bool {
	p = p[:min(len(p), maxText-t.buffer.Len())]
	t.held += int64(len(p))
	if t.comparer.held.Add(int64(len(p))) > maxHeld {
		t.drop(busy)
		return false
	}
	t.buffer.Write(p)
	t.cutShort = t.buffer.Len() == maxText
	if t.cutShort {
		t.end(true)
	}
	return !t.cutShort
}

func (t *text) end(whole bool) {
	switch {
	case !whole:
		t.drop(unreadable)
	case !t.comparer.offer(t.compare):
		t.drop(busy)
	}
}

func (t *text) drop(reason skipReason) {
	t.comparer.skip(reason)
	t.free()
}

func (t *text) free() {
	t.comparer.held.Add(-t.held)
	// A large buffer would stay large, and uncounted, for the next small text.
	if t.buffer.Cap() <= 64<<10 {
		t.buffer.Reset()
		spareBuffers.Put(t.buffer)
	}
}

func (t *text) compare() {
	c, r := t.comparer, t.request
	body, err := t.decode()
	if err != nil {
		t.drop(unreadable)
		return
	}
	defer t.free()
	t.response.Host, t.response.URL, t.response.Text = r.Host, shownURL(r.Host, r.URI), body
	t.response.Inputs = inputsOf(r)
	c.cures.note(r, t.response.Inputs)
	if c.detector.Compare(&t.response) {
		c.compared++
	} else {
		c.skip(firstOfPage)
	}
	if t.packs {
		c.learnPacking(body)
	}
}

func (t *text) decode() ([]byte, error) {
	if coding.IsIdentity(t.coding) || t.buffer.Len() == 0 {
		return t.buffer.Bytes(), nil
	}
	plain, err := coding.NewReader(t.coding, t.buffer)
	if err != nil {
		return nil, err
	}
	defer func() { _ = plain.Close() }() // the copy has met any error
	decoded := bytes.NewBuffer(t.comparer.decoded[:0])
	_, err = io.Copy(decoded, io.LimitReader(plain, maxText))
	t.comparer.decoded = decoded.Bytes()
	if t.cutShort && decoded.Len() > 0 {
		err = nil
	}
	return decoded.Bytes(), err
}

func (c *comparer) learnPacking(body []byte) {
	c.texts++
	if c.texts%packEvery != 1 || len(body) == 0 {
		return
	}
	var packed bytes.Buffer
	writer, _ := gzip.NewWriterLevel(&packed, 5) // that of Caddy's encode
	_, _ = writer.Write(body)                    // a Buffer cannot fail
	_ = writer.Close()
	c.plain, c.packed = c.plain+int64(len(body)), c.packed+int64(packed.Len())
	c.perMille.Store(min(1000*c.packed/c.plain, 1000))
}

// report waits for the texts that came before it.
func (c *comparer) report() report.Observed {
	done := make(chan report.Observed, 1)
	select {
	case c.jobs <- func() { done <- c.findings() }:
	case <-c.stopped:
	}
	select {
	case result := <-done:
		return result
	case <-c.stopped:
		return report.Observed{}
	}
}

func (c *comparer) findings() report.Observed {
	found, leftOut := c.detector.Findings()
	result := report.Observed{Compared: c.compared, NotCompared: map[string]int64{}, Differences: []report.Difference{}, Truncated: leftOut > 0}
	result.Undecided = c.detector.Undecided()
	for reason, name := range skipNames {
		result.NotCompared[name] = c.skipped[reason].Load()
	}
	for _, f := range found {
		result.Differences = append(result.Differences, report.Difference{URL: f.URL, Inputs: f.Inputs, Cure: c.cures.For(f.Inputs)})
	}
	return result
}
