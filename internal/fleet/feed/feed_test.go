package feed

import (
	"slices"
	"testing"
	"time"

	"github.com/corral/corral/internal/feedlog"
	"github.com/corral/corral/internal/fleet/redistest"
)

func newLog(server *redistest.Server) *Log {
	c := server.Conn()
	c.Begin()
	return New(c, "news")
}

func readAll(t *testing.T, l *Log) (id string, uris []string) {
	t.Helper()
	extent, err := l.Extent(t.Context())
	redistest.Must(t, err)
	events, err := l.Read(t.Context(), extent, extent.First, extent.Last)
	redistest.Must(t, err)
	for _, event := range events {
		uris = append(uris, event.URI)
	}
	return extent.ID, uris
}

func TestNodesServeTheSameFeed(t *testing.T) {
	server := redistest.Start(t)
	a, b := newLog(server), newLog(server)
	id, _ := readAll(t, b)
	grown := b.Grown()
	now := time.Now()
	redistest.Must(t, a.Append(t.Context(), []string{"/1", "/2"}, now.Add(-time.Hour)))
	redistest.Receive(t, grown)
	redistest.Must(t, b.Append(t.Context(), []string{"/3"}, now))
	if got, uris := readAll(t, a); got != id || !slices.Equal(uris, []string{"/1", "/2", "/3"}) {
		t.Errorf("feed %s has %v", got, uris)
	}
	redistest.Must(t, a.Trim(t.Context(), now.Add(-time.Minute)))
	if got, uris := readAll(t, b); got != id || !slices.Equal(uris, []string{"/3"}) {
		t.Errorf("after a trim, feed %s has %v", got, uris)
	}
}

func TestFeedBeginsAnewWhenRedisLosesEvents(t *testing.T) {
	server := redistest.Start(t)
	l := newLog(server)
	// The era is long past, so that the new one cannot fall in the same millisecond.
	server.Do("XADD", l.key, "1000-1", "v", feedlog.Encode(time.Now(), "/kept"))
	server.Do("COPY", l.key, "snapshot")
	redistest.Must(t, l.Append(t.Context(), []string{"/lost"}, time.Now()))
	server.Do("RENAME", "snapshot", l.key)
	if id, uris := readAll(t, l); id == "1000" || len(uris) != 0 {
		t.Errorf("feed %s has %v", id, uris)
	}
}
