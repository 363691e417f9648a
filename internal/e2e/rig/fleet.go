package rig

import (
	"net/http"
	"strings"
	"testing"

	"github.com/corral/corral/internal/report"
)

// Fleet is Caddy processes with one config, in front of one origin.
type Fleet struct {
	Origin *Origin
	Nodes  []*Site

	t testing.TB
}

// RunFleet starts n nodes. In config, $ORIGIN is the fleet's origin. It does not wait for them to reach Redis.
func RunFleet(t testing.TB, n int, config Config) *Fleet {
	t.Helper()
	f := &Fleet{t: t, Origin: NewOrigin(t)}
	for range n {
		f.Nodes = append(f.Nodes, Run(t, f.Node(config)))
	}
	return f
}

// Node returns config as a node of the fleet runs it.
func (f *Fleet) Node(config Config) Config {
	config.Process, config.Site = true, strings.ReplaceAll(config.Site, "$ORIGIN", f.Origin.Addr())
	return config
}

// AwaitInTouch waits until every node is in touch with Redis.
func (f *Fleet) AwaitInTouch() {
	f.t.Helper()
	for _, node := range f.Nodes {
		node.AwaitInTouch(true)
	}
}

// Sibling returns the node's state in its fleet, or nil if it is in none.
func (a *adminAPI) Sibling() *report.Fleet {
	a.t.Helper()
	return admin[report.Stats](a, http.MethodGet, "/corral/stats", "").Fleet
}

// AwaitInTouch waits until the node is in touch with Redis, or until it is cut off.
func (a *adminAPI) AwaitInTouch(want bool) {
	a.t.Helper()
	if !eventually(func() bool { return a.Sibling().Connected == want }) {
		a.t.Fatalf("gave up waiting for connected to be %v; the state is %+v", want, a.Sibling())
	}
}
