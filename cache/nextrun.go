package cache

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/queue"
	"github.com/corral/corral/internal/rules"
)

var (
	errChanged   = errors.New("the object has changed at the origin since its other slices were fetched")
	errNotShared = errors.New("the origin gave this client no slice that others may have")
)

// nextRun is a request for slices of a known version, and the writer that takes its response.
type nextRun struct {
	fill
	object sliced
	first  rules.Part
	run    *run
	origin Fetch
	header http.Header
	headed bool
	opened chan error // gets nil once the run can be read
}

// startRun asks the origin for the slices from start to end.
func startRun(q *request, object sliced, span rules.Span, flight *collapse.Attempt[*fetched]) *nextRun {
	r := &nextRun{object: object, first: object.at(span.Start), header: http.Header{}, opened: make(chan error, 1)}
	r.open(q, senderKeys{}, nil)
	r.ticket.SetGroups(object.head.Groups, "")
	rules.DropConditions(r.request.Header)
	asking := r.detachedHeader()
	asking["Range"] = []string{rangeField(span)}
	asking["Accept-Encoding"] = []string{cmp.Or(object.head.Header.Get("Content-Encoding"), "identity")}
	r.ranged, r.run = true, newRun(q.r.Context(), r.ticket)
	r.origin = q.Site.Detach(r.run.ctx, asking, r)
	r.place.claim(r.run.ctx, q, flight)
	r.labeler = labelerOf(r.origin, q.Site)
	go r.ask()
	return r
}

func (r *nextRun) ask() {
	code, err := http.StatusBadGateway, http.ErrAbortHandler
	defer func() {
		if cause := recover(); cause != nil && cause != any(http.ErrAbortHandler) {
			err = r.logPanic(cause)
		}
		if !r.headed && code < http.StatusInternalServerError {
			r.opened <- r.refusal(code)
		} else if !r.headed {
			r.opened <- r.failure(cmp.Or(err, ErrUnhandled))
		}
		r.run.finish(err)
		r.ticket.Abort()
	}()
	code, err = askOrigin(r.cache, fetchCall, r.origin, &r.place, &r.counted)
}

func (r *nextRun) failure(err error) error {
	if r.run.ctx.Err() == nil && !errors.Is(err, queue.ErrShed) {
		r.cache.counters.failures.Add(1)
	}
	return err
}

// refusal ends the head, unless the answer may concern one user alone.
func (r *nextRun) refusal(code int) error {
	if err := r.run.ctx.Err(); err != nil {
		return err // a handler that is cancelled writes a status of its own
	}
	if r.request.Personal && !rules.Withdrawn(code) {
		return errNotShared
	}
	r.cache.store.Drop(r.object.head)
	return errChanged
}

// check returns why the response cannot continue the object.
func (r *nextRun) check(code int) error {
	part, known := rules.PartOf(code, r.header)
	if known {
		code = http.StatusOK
	}
	x := r.exchange(code, r.header)
	if _, failed := x.Failure(); failed {
		return r.failure(fmt.Errorf("the origin answered %d", code))
	}
	if verdict := r.route.Policy.Judge(x); !known || !r.object.mayHold(&verdict) {
		return r.refusal(code)
	}
	if !r.object.isVersionOf(r.header, part.Size) {
		r.object.outdate(r.cache)
		return errChanged
	}
	if !canStart(part, r.first) {
		return r.refusal(code)
	}
	r.run.offset, r.run.end = part.Start, part.End
	return nil
}

// Header implements http.ResponseWriter.
func (r *nextRun) Header() http.Header { return r.header }

// WriteHeader implements http.ResponseWriter.
func (r *nextRun) WriteHeader(code int) {
	if !r.headed && code >= http.StatusOK {
		r.place.leave()
		err := r.check(code)
		r.headed = true
		r.opened <- err
	}
}

func (r *nextRun) Write(p []byte) (int, error) {
	r.WriteHeader(http.StatusOK)
	return r.run.write(r.cache, p)
}

// Flush implements http.Flusher.
func (r *nextRun) Flush() { r.WriteHeader(http.StatusOK) }
