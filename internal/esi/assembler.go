package esi

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"
)

const (
	// maxAhead is how much of an arriving template is read past a fragment that is not yet sent.
	maxAhead = 1 << 20
	// minAhead is the same when the account has no room.
	minAhead = 32 << 10
	// hitTime is how long the fragments of a stored page are taken in turn, and unflushed. Stored ones need
	// microseconds, less than a goroutine and a write for each would cost.
	hitTime = 2 * time.Millisecond
)

// errFragment ends a page for a cause that has been reported.
var errFragment = errors.New("a fragment failed")

// slot is an include, and the text that follows it.
type slot struct {
	tag     include
	after   []byte
	counted int64 // for the tag and the text, unless they lie in a stored template

	done     chan struct{} // closed once those below are set
	body     *body         // nil if the fragment failed
	hasPlace bool          // still, as its body does not fit
	err      error
}

// assembler fetches the fragments of one document side by side, and writes all in order.
type assembler struct {
	document  *Document
	to        http.ResponseWriter
	continues bool // after a failed fragment whose tag does not say
	ctx       context.Context
	cancel    context.CancelFunc
	slots     []*slot          // not yet sent
	ahead     int64            // the text that they hold
	patience  <-chan time.Time // nil unless the slots are taken in turn
	err       error            // of a fragment or of the client

	mu     sync.Mutex // guards queued
	queued []*slot    // the last of the slots, whose fragments have not begun
}

func (a *assembler) write(p []byte) error {
	if a.err == nil && len(p) > 0 {
		_, a.err = a.to.Write(p)
	}
	return a.err
}

func (a *assembler) text(p []byte) error {
	if len(a.slots) == 0 || a.err != nil {
		return a.write(p)
	}
	last := a.slots[len(a.slots)-1]
	before := cap(last.after)
	last.after = append(last.after, p...)
	return a.readAhead(last, len(p), cap(last.after)-before)
}

func (a *assembler) include(tag include) error {
	s := a.add(tag)
	if s == nil {
		return a.err
	}
	a.spread(nil)
	return a.readAhead(s, 0, len(tag.src)+len(tag.alt))
}

// readAhead counts the text and the memory that a slot has gained. If that is too much, it waits for fragments.
func (a *assembler) readAhead(s *slot, text, memory int) error {
	limit, account := int64(maxAhead), a.document.page.account
	if !account.Reserve(int64(memory)) {
		account.Count(int64(memory))
		limit = minAhead
	}
	s.counted += int64(memory)
	a.ahead += int64(text)
	for a.err == nil && a.ahead > limit {
		a.sendNext()
	}
	return a.sendReady()
}

// add returns nil past the limit, which ends the page whatever the tag says of errors.
func (a *assembler) add(tag include) *slot {
	if a.err != nil {
		return nil
	}
	if a.document.page.includes.Add(1) > maxIncludes {
		a.document.page.source.Failed(a.document, tag.src, errIncludes)
		a.err = errFragment
		return nil
	}
	s := &slot{tag: tag, done: make(chan struct{})}
	a.slots = append(a.slots, s)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.queued = append(a.queued, s)
	return s
}

// claim returns the next slot to fill, or nil if there is none or the page has no place for it.
func (a *assembler) claim(awaited *slot) *slot {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.queued) == 0 || !a.document.page.takePlace(a.queued[0] == awaited) {
		return nil
	}
	s := a.queued[0]
	a.queued = a.queued[1:]
	return s
}

// spread begins as many fragments as the page has places for. The awaited slot, if any, needs none.
func (a *assembler) spread(awaited *slot) {
	for s := a.claim(awaited); s != nil; s = a.claim(nil) {
		go a.work(s)
	}
}

// work fills a claimed slot, and then others for as long as it can claim one.
func (a *assembler) work(s *slot) {
	for page := a.document.page; s != nil; s = a.claim(nil) {
		a.fill(s)
		page.account.Count(-requestCost)
		// So a page whose client lags stops fetching when room is short.
		s.hasPlace = s.body != nil && !s.body.fits()
		if !s.hasPlace {
			page.places.Add(-1)
		}
		close(s.done)
	}
}

func (a *assembler) fill(s *slot) {
	for _, src := range [...]string{s.tag.src, s.tag.alt} {
		if src == "" || a.ctx.Err() != nil {
			break
		}
		var err error
		if s.body, err = a.document.fetch(a.ctx, src); err == nil {
			return
		}
		if a.ctx.Err() == nil {
			a.document.page.source.Failed(a.document, src, err)
		}
	}
	if s.tag.onError == abort || s.tag.onError == unsaid && !a.continues {
		s.err = errFragment
	}
}

// sendParsed sends a whole template, without copying its text.
func (a *assembler) sendParsed(parsed records) error {
	var leading []byte
	for len(parsed) > 0 && a.err == nil {
		switch text, tag := parsed.next(); {
		case tag.src != "":
			a.add(tag)
		case len(a.slots) == 0:
			leading = text
		default:
			a.slots[len(a.slots)-1].after = text
		}
	}
	if len(a.slots) > 0 && a.err == nil {
		timer := time.NewTimer(hitTime)
		defer timer.Stop()
		a.patience = timer.C
		go a.work(a.claim(a.slots[0]))
	}
	_ = a.write(leading) // sendAll returns the error
	return a.sendAll()
}

func (a *assembler) sendAll() error {
	for a.err == nil && len(a.slots) > 0 {
		a.sendNext()
	}
	return a.err
}

// sendReady sends what needs no waiting.
func (a *assembler) sendReady() error {
	for a.err == nil && len(a.slots) > 0 && a.slots[0].ready() {
		a.sendNext()
	}
	return a.err
}

func (s *slot) ready() bool {
	select {
	case <-s.done:
		return true
	default:
		return false
	}
}

func (a *assembler) sendNext() {
	s := a.slots[0]
	if a.err = a.await(s); a.err != nil {
		return
	}
	if s.body != nil {
		a.err = s.body.send(a.to, a.document)
	}
	_ = a.write(s.after) // it leaves its error in a.err
	a.slots = a.slots[1:]
	a.ahead -= int64(len(s.after))
	a.release(s)
	if a.patience == nil && a.err == nil {
		a.spread(nil)
	}
}

// release is for a slot that is done.
func (a *assembler) release(s *slot) {
	if s.body != nil {
		s.body.release()
	}
	if s.hasPlace {
		a.document.page.places.Add(-1)
	}
	a.document.page.account.Count(-s.counted)
	s.body, s.after = nil, nil
}

// await lets the client have all that precedes a slow fragment.
func (a *assembler) await(s *slot) error {
	for !s.ready() {
		if a.patience == nil {
			a.spread(s)
			_ = http.NewResponseController(a.to).Flush() // the next write meets any error
		}
		select {
		case <-s.done:
		case <-a.ctx.Done():
			return a.ctx.Err()
		case <-a.patience:
			a.patience = nil
		}
	}
	return s.err
}

// stop gives up the fragments that are not sent. An outer document may go on, so their bytes are released.
func (a *assembler) stop() {
	if a.cancel(); a.err == nil {
		a.err = context.Canceled
	}
	if len(a.slots) == 0 {
		return
	}
	a.mu.Lock()
	for _, s := range a.queued {
		close(s.done)
	}
	a.queued = nil
	a.mu.Unlock()
	slots := a.slots
	a.slots = nil
	go func() {
		for _, s := range slots {
			<-s.done
			a.release(s)
		}
	}()
}
