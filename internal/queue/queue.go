// Package queue admits work to a fixed number of places, and decides who waits and who is shed.
//
//   - Hosts take turns, and within a host its clients do, each with its oldest work.
//   - Every other turn of a host goes to its work that most others wait for, if there is such.
//   - Background work gets one place in four while anything else waits.
//   - A full queue sheds from the host that has most in it, and there from the client that has.
//   - Its memory goes by the work in it, never by the hosts and clients that it has seen.
package queue

import (
	"container/list"
	"context"
	"errors"
	"net/netip"
	"sync"
	"time"
)

// backgroundEvery is how many places are given out for one that goes to background work.
const backgroundEvery = 4

// ErrShed reports work that found the queue full, or waited too long.
var ErrShed = errors.New("the origin is at its limit, and the request could not wait")

// Limits may change while a queue is in use.
type Limits struct {
	Places, Length int
	Wait           time.Duration
}

// Work asks for a place.
type Work struct {
	Host       string
	Client     netip.Addr
	Background bool
	Hold       time.Duration // after this its place is free again, whatever it does
	// Followers returns how many wait for it besides its own client. It is called under the queue's lock, and may be nil.
	Followers func() int
}

// Usage is a queue's state. Shed counts from its start.
type Usage struct {
	Limits
	InUse, Waiting int
	Shed           int64
}

// Queue has no places until Configure. The zero value is ready for that.
type Queue struct {
	mu         sync.Mutex // guards all below, and every turn
	usage      Usage
	hosts      map[string]*host
	order      list.List // of the hosts, next first
	background lane
	sinceLast  int // places given out since background work had one
}

// host is the waiting work of one host's clients.
type host struct {
	name     string
	lanes    map[netip.Addr]*lane
	order    list.List // of the lanes, next first
	waiting  int
	forCrowd bool
	inLine   *list.Element
}

// lane is one client's waiting work, oldest first.
type lane struct {
	host   *host // nil for background work
	client netip.Addr
	turns  list.List
	inLine *list.Element
}

// Turn is work's place in the queue, and then its place. Its owner must call Leave.
type Turn struct {
	queue   *Queue
	work    Work
	decided chan struct{} // closed once it is admitted or shed

	lane    *lane // while it waits
	element *list.Element
	holds   *time.Timer // while it has a place
	shed    bool
}

// Configure applies at once. With fewer places than are in use, none is given out until enough are free.
func (q *Queue) Configure(limits Limits) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.usage.Limits = limits
	q.admit()
	for q.usage.Waiting > limits.Length {
		q.shed(victimIn(q.longest(&q.background)))
	}
}

// Usage returns the state as it is now.
func (q *Queue) Usage() Usage {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.usage
}

// Enter never waits.
func (q *Queue) Enter(work Work) *Turn {
	t := &Turn{queue: q, work: work, decided: make(chan struct{})}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.usage.InUse < q.usage.Places {
		q.grant(t)
		return t
	}
	own := q.laneOf(work)
	t.lane, t.element = own, own.turns.PushBack(t)
	q.usage.Waiting++
	if own.host != nil {
		own.host.waiting++
	}
	if q.usage.Waiting > q.usage.Length {
		if longest := q.longest(own); longest != own {
			q.shed(victimIn(longest))
		} else {
			q.shed(t)
		}
	}
	return t
}

func (q *Queue) laneOf(work Work) *lane {
	if work.Background {
		return &q.background
	}
	client := work.Client.Unmap()
	if client.Is6() {
		// One subscriber has a whole /64.
		network, _ := client.Prefix(64)
		client = network.Addr()
	}
	h := q.hosts[work.Host]
	if h == nil {
		if q.hosts == nil {
			q.hosts = map[string]*host{}
		}
		h = &host{name: work.Host, lanes: map[netip.Addr]*lane{}}
		q.hosts[work.Host], h.inLine = h, q.order.PushBack(h)
	}
	l := h.lanes[client]
	if l == nil {
		l = &lane{host: h, client: client}
		h.lanes[client], l.inLine = l, h.order.PushBack(l)
	}
	return l
}

// longest returns the lane to shed from. In a tie that is the given one.
func (q *Queue) longest(own *lane) *lane {
	var busiest *host
	most, unseen := 0, q.usage.Waiting-q.background.turns.Len()
	if own.host != nil {
		busiest, most = own.host, own.host.waiting
	}
	// Each one to come holds at least one turn, which bounds the longest of them.
	for e, left := q.order.Front(), q.order.Len(); e != nil && unseen-(left-1) > most; e, left = e.Next(), left-1 {
		h, _ := e.Value.(*host)
		unseen -= h.waiting
		if h.waiting > most {
			busiest, most = h, h.waiting
		}
	}
	longest := &q.background
	if busiest == nil {
		return longest
	}
	if own.host == busiest && own.turns.Len() >= longest.turns.Len() {
		longest = own
	}
	unseen = busiest.waiting
	for e, left := busiest.order.Front(), busiest.order.Len(); e != nil && unseen-(left-1) > longest.turns.Len(); e, left = e.Next(), left-1 {
		l, _ := e.Value.(*lane)
		unseen -= l.turns.Len()
		if l.turns.Len() > longest.turns.Len() {
			longest = l
		}
	}
	return longest
}

func turnAt(e *list.Element) *Turn {
	t, _ := e.Value.(*Turn)
	return t
}

// victimIn returns the newest work that nobody else waits for, or else the newest.
func victimIn(l *lane) *Turn {
	for e := l.turns.Back(); e != nil; e = e.Prev() {
		if turnAt(e).followers() == 0 {
			return turnAt(e)
		}
	}
	return turnAt(l.turns.Back())
}

func (t *Turn) followers() int {
	if t.work.Followers == nil {
		return 0
	}
	return t.work.Followers()
}

func (q *Queue) admit() {
	for q.usage.Waiting > 0 && q.usage.InUse < q.usage.Places {
		t := q.next()
		q.remove(t)
		q.grant(t)
	}
}

func (q *Queue) next() *Turn {
	q.sinceLast++
	if q.background.turns.Len() > 0 && (q.sinceLast >= backgroundEvery || q.order.Len() == 0) {
		q.sinceLast = 0
		return turnAt(q.background.turns.Front())
	}
	if q.background.turns.Len() == 0 {
		q.sinceLast = 0
	}
	h, _ := q.order.Front().Value.(*host)
	q.order.MoveToBack(h.inLine)
	h.forCrowd = !h.forCrowd
	if h.forCrowd {
		if t := q.mostFollowed(h); t != nil {
			return t
		}
	}
	l, _ := h.order.Front().Value.(*lane)
	h.order.MoveToBack(l.inLine)
	return turnAt(l.turns.Front())
}

func (q *Queue) mostFollowed(h *host) (best *Turn) {
	most := 0
	search := func(l *lane) {
		for e := l.turns.Front(); e != nil; e = e.Next() {
			if followers := turnAt(e).followers(); followers > most && turnAt(e).work.Host == h.name {
				best, most = turnAt(e), followers
			}
		}
	}
	for e := h.order.Front(); e != nil; e = e.Next() {
		l, _ := e.Value.(*lane)
		search(l)
	}
	search(&q.background)
	return best
}

func (q *Queue) grant(t *Turn) {
	q.usage.InUse++
	t.holds = time.AfterFunc(t.work.Hold, t.Leave)
	close(t.decided)
}

func (q *Queue) shed(t *Turn) {
	q.remove(t)
	t.shed = true
	q.usage.Shed++
	close(t.decided)
}

func (q *Queue) remove(t *Turn) {
	l := t.lane
	l.turns.Remove(t.element)
	q.usage.Waiting--
	t.lane = nil
	h := l.host
	if h == nil {
		return
	}
	if l.turns.Len() == 0 {
		h.order.Remove(l.inLine)
		delete(h.lanes, l.client)
	}
	h.waiting--
	if h.waiting == 0 {
		q.order.Remove(h.inLine)
		delete(q.hosts, h.name)
	}
}

// Waits reports whether the turn is still in the queue.
func (t *Turn) Waits() bool {
	select {
	case <-t.decided:
		return false
	default:
		return true
	}
}

// Wait returns nil once the work has a place, and otherwise ErrShed or the cause of the context's end.
func (t *Turn) Wait(ctx context.Context) error {
	q := t.queue
	if t.Waits() {
		overdue := time.NewTimer(q.Usage().Wait)
		defer overdue.Stop()
		select {
		case <-t.decided:
		case <-overdue.C:
		case <-ctx.Done():
		}
	}
	if err := context.Cause(ctx); err != nil {
		t.Leave()
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if t.lane != nil {
		q.shed(t)
	}
	if t.shed {
		return ErrShed
	}
	return nil
}

// Leave gives up the place, or the wait for one. It may be called any number of times.
func (t *Turn) Leave() {
	q := t.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if t.lane != nil {
		q.remove(t)
	}
	if t.holds != nil {
		t.holds.Stop()
		t.holds = nil
		q.usage.InUse--
		q.admit()
	}
}
