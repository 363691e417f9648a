package esi

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"time"
)

const (
	// maxAhead is how much of an arriving template is read past a fragment that is not yet sent.
	maxAhead = 1 << 20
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
	claimed atomic.Bool
	done    chan struct{} // closed once the next two are set
	body    []byte
	err     error
}

// assembler fetches the fragments of one document side by side, and writes all in order.
type assembler struct {
	document  *Document
	to        http.ResponseWriter
	continues bool // after a failed fragment whose tag does not say
	ctx       context.Context
	cancel    context.CancelFunc
	slots     []*slot          // not yet sent
	ahead     int              // the text that they hold
	patience  <-chan time.Time // nil once every slot has a goroutine
	err       error            // of a fragment or of the client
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
	last.after, a.ahead = append(last.after, p...), a.ahead+len(p)
	for a.err == nil && a.ahead > maxAhead {
		a.sendNext()
	}
	return a.sendReady()
}

func (a *assembler) include(tag include) error {
	if s := a.add(tag); s != nil {
		go a.fill(s)
	}
	return a.err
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
	return s
}

// fill fetches a slot's fragment, unless another goroutine has begun to.
func (a *assembler) fill(s *slot) {
	if s.claimed.Swap(true) {
		return
	}
	defer close(s.done)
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
	if slots := a.slots; len(slots) > 0 && a.err == nil {
		timer := time.NewTimer(hitTime)
		defer timer.Stop()
		a.patience = timer.C
		go func() {
			for _, s := range slots {
				a.fill(s)
			}
		}()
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
	a.document.page.release(s.body)
	_ = a.write(s.body) // both leave their error in a.err
	_ = a.write(s.after)
	a.slots, a.ahead = a.slots[1:], a.ahead-len(s.after)
	s.body, s.after = nil, nil
}

// await lets the client have all that precedes a slow fragment.
func (a *assembler) await(s *slot) error {
	for !s.ready() {
		if a.patience == nil {
			_ = http.NewResponseController(a.to).Flush() // the next write meets any error
		}
		select {
		case <-s.done:
		case <-a.ctx.Done():
			return a.ctx.Err()
		case <-a.patience:
			a.patience = nil
			for _, waiting := range a.slots {
				go a.fill(waiting)
			}
		}
	}
	return s.err
}

// stop gives up the fragments that are not sent. An outer document may go on, so their bytes are released.
func (a *assembler) stop() {
	if a.cancel(); a.err == nil {
		a.err = context.Canceled
	}
	if slots := a.slots; len(slots) > 0 {
		a.slots = nil
		go func() {
			for _, s := range slots {
				a.fill(s)
				<-s.done
				a.document.page.release(s.body)
			}
		}()
	}
}
