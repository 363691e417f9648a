package cache

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store"
)

// sliceFill gets one slice for its flight and the store: from another node, a parked run or a new one.
type sliceFill struct {
	fill
	object sliced
	slice  rules.Part
	orphan orphanLimit

	stream *fleet.Stream // another node's
	lease  *fleet.Lease  // while this node fetches for all
	run    *run
	opened <-chan error // nil for a parked run
}

// newSliceFill takes the slice's ticket.
func newSliceFill(q *request, object sliced, offset int64) *sliceFill {
	f := &sliceFill{object: object, slice: object.at(offset)}
	f.cache, f.route, f.locators, f.asked = q.cache, q.Route, object.head.Locators, time.Now()
	f.request.URL = q.target.url()
	f.ticket = q.cache.store.Begin(store.Key(object.key(offset)), f.locators, nil, unwatched{})
	f.ticket.SetGroups(object.head.Groups, "")
	return f
}

// unwatched leaves a slice's flight open through a purge. Its key names the version, so newcomers cannot go wrong.
type unwatched struct{}

func (unwatched) Invalidated() {}

// askFleet finds another node's copy of the slice, or else may take the lease.
func (f *sliceFill) askFleet(ctx context.Context) {
	nodes := f.cache.fleet.Load()
	if nodes == nil || f.object.head.Terms.ForGuests() || f.length() > nodes.MaxObjectSize() {
		return
	}
	key := f.route.FleetID + "\x02" + string(store.Key(f.object.key(f.slice.Start)).Rest())
	var stream *fleet.Stream
	for range maxJoins {
		if f.lease, stream, _ = nodes.Join(key, stream); stream == nil { // alone, whatever the error
			return
		}
		head, err := stream.Head(ctx, f.route.Patience.Timeout)
		if err == nil && head.Size == f.length() {
			f.stream = stream
			stream.Use()
			return
		}
		if stream.Close(); !errors.Is(err, fleet.ErrLost) {
			return
		}
	}
}

func (f *sliceFill) length() int64 { return f.slice.End - f.slice.Start }

// fetch runs on a goroutine of its own, and ends the attempt.
func (f *sliceFill) fetch() {
	defer f.cache.fetches.remove(&f.fill, "")
	defer f.ticket.Abort()
	defer f.orphan.countIfCancelled()
	defer f.leaveFleet()
	defer func() {
		if cause := recover(); cause != nil {
			err := f.logPanic(cause)
			f.attempt.Fail(err)
			f.attempt.Finish(err)
		}
	}()
	untie := func() bool { return false }
	if f.run != nil {
		untie = context.AfterFunc(f.attempt.Context(), f.run.stop)
	}
	switch err := f.awaitRun(); {
	case errors.Is(err, errChanged), errors.Is(err, errNotShared):
		if f.attempt.Claim() {
			f.attempt.Publish(&fetched{err: err}, nil)
		}
		f.attempt.Finish(nil)
	case err != nil:
		f.attempt.Fail(err)
	case f.attempt.Claim():
		f.attempt.Finish(f.receive(untie))
	default:
		f.attempt.Finish(errLostRace)
	}
}

func (f *sliceFill) awaitRun() error {
	if f.opened == nil {
		return nil
	}
	select {
	case err := <-f.opened:
		return err
	case <-f.attempt.Context().Done():
		return context.Cause(f.attempt.Context())
	}
}

// receive publishes the slice as it arrives, and stores it when it is whole.
func (f *sliceFill) receive(untie func() bool) error {
	head, o := f.object.head, f.ticket.NewObject("", f.object.head.Groups, nil, []string{"Content-Range", f.slice.String()})
	o.Status, o.Asked, o.Terms = http.StatusPartialContent, f.asked, head.Terms
	got := &fetched{object: o, length: f.length()}
	if got.Store = head.HeadFits() && got.length <= f.cache.store.LargestBody(); f.stream != nil {
		got.from = fromPeer
	}
	body := f.newBody(got)
	f.attempt.Publish(got, body)
	var w io.Writer = body
	if f.lease != nil {
		record, now := o.Record(), time.Now()
		record.Key, record.Size = "", got.length
		f.lease.Offer(record, now.Add(min(head.TTL(head.Terms.Lifetime, now), fleet.MaxKeep)))
		w = io.MultiWriter(body, leaseWriter{f.lease})
	}
	err := f.copyTo(w)
	if err == nil {
		err = body.Complete()
	}
	if err != nil {
		return err
	}
	// A run may have begun before a purge that the slice's own ticket has not met.
	valid := f.run == nil || f.run.ticket.Valid()
	// Whoever finds this slice stored must find the run parked before the next.
	if untie() {
		f.passOn()
	}
	if valid {
		if f.commit(got, body); f.lease != nil && f.ticket.Valid() {
			f.lease.Finish()
		}
	}
	return nil
}

func (f *sliceFill) copyTo(w io.Writer) error {
	if f.run != nil {
		return f.run.copyTo(w, f.slice.Start, f.slice.End)
	}
	for {
		chunk, err := f.stream.Next(f.attempt.Context())
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			_, err = w.Write(chunk)
		}
		if err != nil {
			return err
		}
	}
}

// passOn parks the run before the next slice. One at its end is left to return, which keeps its connection.
func (f *sliceFill) passOn() {
	r, idle := f.run, f.route.Patience.Timeout
	if r.offset < f.object.size && f.object.at(r.offset).End <= r.end {
		f.cache.runs.park(f.object.key(r.offset), r, idle)
		return
	}
	r.from.CloseWithError(errRunStopped)
	overdue := time.AfterFunc(idle, r.cancel)
	context.AfterFunc(r.ctx, func() { overdue.Stop() })
}

func (f *sliceFill) leaveFleet() {
	if f.stream != nil {
		f.stream.Close()
	}
	if f.lease != nil {
		f.lease.Fail() // unless it has finished
	}
}

type leaseWriter struct{ lease *fleet.Lease }

func (w leaseWriter) Write(p []byte) (int, error) {
	w.lease.Write(p)
	return len(p), nil
}
