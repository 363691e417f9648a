// Package warm fetches the pages of sitemaps, feeds and lists, so that the cache holds them before visitors come.
//
//   - It asks only the hosts that its arguments name: in a URL, or in a file's entries.
//   - It fetches each URL once, and a page counts as stored only when the cache has confirmed that.
//   - What goes wrong with one URL goes into the result, and stops no other.
package warm

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/corral/corral/internal/cli/probe"
	"github.com/corral/corral/internal/rules"
)

const (
	maxURLs = 1_000_000
	// maxQueued bounds the text of the URLs that wait.
	maxQueued = 256 << 20
	// maxDepth is how many indexes may lie above a sitemap.
	maxDepth = 3
)

type kind int

const (
	page       kind = iota
	argument        // a URL on the command line
	pageOrList      // a URL in the user's own list
	listed          // a sitemap that an index or a robots.txt named
)

type task struct {
	url   string
	kind  kind
	depth int
}

// Warmer is one run. Call Add for each argument, and then Run.
type Warmer struct {
	browser     browser
	scope       scope
	concurrency int
	tally       tally

	mu      sync.Mutex // guards all below
	changed sync.Cond
	queue   []task
	queued  int // bytes
	running int
	seen    map[[16]byte]struct{}
	full    bool
}

// New returns a Warmer that sends the header with each request.
func New(transport http.RoundTripper, header http.Header, concurrency int) *Warmer {
	w := &Warmer{
		browser: browser{transport, header}, concurrency: concurrency, seen: map[[16]byte]struct{}{},
		scope: scope{given: map[string]*url.URL{}, alias: rules.NormalHost(header.Get("Host"))},
	}
	w.scope.secret = slices.ContainsFunc(slices.Collect(maps.Keys(header)), probe.Identifies)
	w.changed.L = &w.mu
	return w
}

// Add takes a URL, a file's name, or "-" for the given input. It fetches nothing.
func (w *Warmer) Add(arg string, input io.Reader) error {
	switch {
	case hasScheme(arg):
		u, err := parseURL(nil, arg)
		if err == nil {
			w.scope.add(u)
			w.enqueue(u, argument, 0)
		}
		return err
	case arg == "-":
		return w.addFile("standard input", input)
	}
	file, err := os.Open(arg)
	if err != nil {
		return fmt.Errorf("%w; accepted: an http or https URL, a file, or - for standard input", err)
	}
	defer func() { _ = file.Close() }()
	return w.addFile(arg, file)
}

func (w *Warmer) addFile(name string, file io.Reader) error {
	d, err := openDocument(filepath.ToSlash(name), file)
	if err == nil && d.markup && d.format == otherFormat {
		err = errors.New("it is markup, but no sitemap or feed; " + accepted)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	w.addEntries(name, d, nil, task{kind: argument})
	return nil
}

// addEntries queues what a document names. Its URL is nil if it is the user's own file.
func (w *Warmer) addEntries(name string, d *document, from *url.URL, t task) {
	entries, err := d.entries()
	if err != nil {
		w.tally.fail(name, err)
	} else if len(entries) == 0 && t.kind == argument {
		w.tally.fail(name, errors.New("it names no URL; "+accepted))
	}
	kind, depth := page, t.depth
	if d.format == sitemapIndex || d.format == robots {
		if kind = listed; depth == maxDepth {
			w.tally.fail(name, fmt.Errorf("sitemap indexes are nested more than %d deep", maxDepth))
			return
		}
	}
	for _, e := range entries {
		switch u, err := parseURL(from, e.text); {
		case err != nil:
			w.tally.fail(fmt.Sprintf("%s, line %d", name, e.line), err)
		case from == nil && d.format == list:
			w.scope.add(u)
			w.enqueue(u, pageOrList, depth)
		case from == nil:
			w.scope.add(u)
			w.enqueue(u, kind, depth+1)
		case w.scope.admit(u, from):
			w.enqueue(u, kind, depth+1)
		default:
			w.tally.skip(u.Redacted(), "it is on a host that was not given")
		}
	}
}

// firstSight reports whether a URL is new, and within the limit.
func (w *Warmer) firstSight(text string) bool {
	sum := sha256.Sum256([]byte(text))
	if _, seen := w.seen[[16]byte(sum[:16])]; seen || w.full {
		return false
	}
	if w.full = len(w.seen) == maxURLs || w.queued > maxQueued; w.full {
		w.tally.fail("the rest", errors.New("one run takes a million URLs, in 256 MiB; give the sitemaps in parts"))
		return false
	}
	w.seen[[16]byte(sum[:16])] = struct{}{}
	return true
}

func (w *Warmer) enqueue(u *url.URL, kind kind, depth int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if text := u.String(); w.firstSight(text) {
		w.queue, w.queued = append(w.queue, task{text, kind, depth}), w.queued+len(text)
		w.changed.Signal()
	}
}

// next waits while a running task may yet add to the queue.
func (w *Warmer) next(ctx context.Context) (t task, found bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for len(w.queue) == 0 && w.running > 0 {
		w.changed.Wait()
	}
	if len(w.queue) == 0 || ctx.Err() != nil {
		return task{}, false
	}
	t, w.queue[0], w.queue = w.queue[0], task{}, w.queue[1:]
	w.running, w.queued = w.running+1, w.queued-len(t.url)
	return t, true
}

func (w *Warmer) done() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running--
	w.changed.Broadcast()
}

// Run returns when every URL is done, or the context ends.
func (w *Warmer) Run(ctx context.Context) Result {
	var workers sync.WaitGroup
	for range w.concurrency {
		workers.Go(func() {
			for t, found := w.next(ctx); found; t, found = w.next(ctx) {
				(&visit{Warmer: w, task: t}).run(ctx)
				w.done()
			}
		})
	}
	workers.Wait()
	result := w.tally.result()
	result.Interrupted = ctx.Err() != nil
	return result
}

// Progress may be called while Run runs.
func (w *Warmer) Progress() string {
	w.mu.Lock()
	left := len(w.queue) + w.running
	w.mu.Unlock()
	return fmt.Sprintf("%s; %d to go", w.tally.counts(), left)
}
