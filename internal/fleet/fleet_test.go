package fleet

import (
	"errors"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/fleet/redistest"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/report"
)

func startNode(t *testing.T, server *redistest.Server) *Fleet {
	t.Helper()
	o := server.Options()
	f := New(Options{Redis: o.Redis, Prefix: o.Prefix, Timeout: o.Timeout, MaxObjectSize: 1 << 20})
	t.Cleanup(func() { _ = f.Close() })
	f.Start(Listener{Apply: func(*purge.Selector) {}, Moved: func(string) {}}, zap.NewNop())
	f.AwaitFirstTry(redistest.Patience)
	return f
}

func TestStatsOfANodeInTouch(t *testing.T) {
	server := redistest.Start(t)
	a, b := startNode(t, server), startNode(t, server)
	_, _, err := a.Join("key", nil)
	redistest.Must(t, err)
	_, stream, err := b.Join("key", nil)
	redistest.Must(t, err)
	defer stream.Close()
	stream.Use()
	if got := *a.Stats(); got != (report.Fleet{Connected: true, Leases: 1}) {
		t.Errorf("the holder has %+v", got)
	}
	if got := *b.Stats(); got != (report.Fleet{Connected: true, Follows: 1}) {
		t.Errorf("the follower has %+v", got)
	}
}

func TestRefusedNodeWorksAlone(t *testing.T) {
	server := redistest.Start(t)
	server.SetACL("-@all")
	f := startNode(t, server)
	if _, _, err := f.Join("key", nil); !errors.Is(err, ErrAlone) {
		t.Errorf("Join: %v", err)
	}
	urls := []string{"a.test/page"}
	if _, err := f.Purge(&purge.Selector{URLs: urls}, func() {}); !errors.Is(err, ErrAlone) || !f.MayBeOutdated(urls) {
		t.Errorf("Purge: %v", err)
	}
	if got := f.Stats(); got.Connected || got.UnsentPurges != 1 || !strings.Contains(got.LastError, "NOPERM") {
		t.Errorf("got %+v", got)
	}
}
