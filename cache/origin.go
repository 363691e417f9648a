package cache

import (
	"context"
	"net/http"

	"github.com/corral/corral/internal/traffic"
)

// originCall is a request that is ready for the handlers after the cache.
type originCall interface {
	exitGuard
	// Sent is called once the request has its place.
	Sent()
	// Run writes the origin's response. With an error it returns the status that the error stands for.
	Run() (code int, err error)
}

// callKind is why the origin is asked, as the metrics tell them apart.
type callKind int

const (
	fetchCall callKind = iota
	refreshCall
	retryCall
	passCall
	callKinds // how many there are
)

func (k callKind) String() string { return [callKinds]string{"fetch", "refresh", "retry", "pass"}[k] }

// askOrigin is the only way out to the origin, for detached fetches and passed requests alike.
// The call's writer leaves the place when the response's header comes.
func askOrigin(c *Cache, kind callKind, call originCall, p *place, url *traffic.URL) (code int, err error) {
	defer p.leave()
	var refused error
	asked := false
	take := func() error {
		if !asked {
			asked = true
			refused = p.take()
			if refused == nil {
				c.counters.calls[kind].Add(1)
				p.stopwatch.Start(url, kind == refreshCall)
				call.Sent()
			}
		}
		return refused
	}
	// What Caddy answers itself takes no place, though it counts as a call.
	if p.queue != nil && call.AtExit(take) {
		p.onAnswer = func() {
			if !asked {
				p.waive()
				_ = take() // without a queue it cannot fail
			}
		}
	} else if err := take(); err != nil {
		return http.StatusServiceUnavailable, err
	}
	return call.Run()
}

// passedCall is the client's own request, on its own goroutine.
type passedCall struct {
	request *request
	w       http.ResponseWriter
	ctx     context.Context // nil for the client's own
}

func (p passedCall) Run() (int, error) {
	if p.ctx != nil {
		return p.request.chain.PassUntil(p.ctx, p.w)
	}
	return p.request.Site.Pass(p.w)
}

func (p passedCall) AtExit(take func() error) bool { return p.request.chain.AtExit(take) }

func (passedCall) Sent() {}
