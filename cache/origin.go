package cache

import (
	"context"
	"net/http"

	"github.com/corral/corral/internal/traffic"
)

// originCall is a request that is ready for the handlers after the cache.
type originCall interface {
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
	if err := p.take(); err != nil {
		return http.StatusServiceUnavailable, err
	}
	c.counters.calls[kind].Add(1)
	p.stopwatch.Start(url, kind == refreshCall)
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
