package purgelog

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/index"
	"github.com/corral/corral/internal/fleet/redistest"
	"github.com/corral/corral/internal/fleet/sequence"
	"github.com/corral/corral/internal/purge"
)

func byURL(url string) *purge.Selector     { return &purge.Selector{URLs: []string{url}} }
func byGroup(group string) *purge.Selector { return &purge.Selector{Groups: []string{group}} }

func want(t *testing.T, got, want *purge.Selector) {
	t.Helper()
	if fmt.Sprintf("%+v", got) != fmt.Sprintf("%+v", want) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

// node is a Log whose listener a test can wait for.
type node struct {
	*Log
	t       *testing.T
	applied chan *purge.Selector
}

func newNode(t *testing.T, server *redistest.Server) *node {
	return &node{Log: New(server.Conn()), t: t, applied: make(chan *purge.Selector, 100)}
}

// start returns once the node is in touch.
func (n *node) start(position string) {
	n.t.Helper()
	listener := Listener{Position: position, Apply: func(s *purge.Selector) { n.applied <- s }, Moved: func(string) {}}
	n.Start(listener, func(context.Context) error { return nil })
	redistest.Receive(n.t, n.Tried())
	redistest.Must(n.t, n.conn.State().LastErr)
}

func startNode(t *testing.T, server *redistest.Server) *node {
	t.Helper()
	n := newNode(t, server)
	n.start("")
	// A node without a position cannot know what it has missed.
	n.applies(everythingStale())
	return n
}

func (n *node) applies(selector *purge.Selector) {
	n.t.Helper()
	want(n.t, redistest.Receive(n.t, n.applied), selector)
}

func (n *node) purge(selector *purge.Selector) {
	n.t.Helper()
	_, err := n.Purge(selector, func() {})
	redistest.Must(n.t, err)
}

func (n *node) last() sequence.Position {
	n.t.Helper()
	at, err := n.Last(n.t.Context())
	redistest.Must(n.t, err)
	return at
}

func TestNoticeIsThatOfVersion1(t *testing.T) {
	const stored = `{"groups":["a%20b%FF"],"node":"n","done":true,"serial":7,"kept":true}`
	n := notice{Selector: *byGroup("a b\xff"), Node: "n", Done: true, Serial: 7, Kept: true}
	if got := string(n.encode()); got != stored {
		t.Errorf("got %s", got)
	}
	parsed, _ := parseNotice(stored)
	want(t, &parsed.Selector, &n.Selector)
}

func TestPurgeReachesEachOtherNodeOnce(t *testing.T) {
	server := redistest.Start(t)
	a, b := startNode(t, server), startNode(t, server)
	a.purge(byGroup("first"))
	b.applies(byGroup("first"))
	a.purge(byGroup("second"))
	b.applies(byGroup("second"))
	b.purge(byGroup("third"))
	a.applies(byGroup("third"))
}

func TestUnsafeRequestIsSentInABatch(t *testing.T) {
	server := redistest.Start(t)
	a, b := startNode(t, server), startNode(t, server)
	a.PurgeSoon(byURL("a.test/1"), func() int {
		if !a.MayBeOutdated([]string{"a.test/1"}) || a.MayBeOutdated([]string{"a.test/2"}) {
			t.Error("fetches are not kept away from just the URL that is being purged")
		}
		return 0
	})
	b.applies(byURL("a.test/1"))
}

func TestPurgeInAnOutageIsSentAfterIt(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a, b := startNode(t, server), startNode(t, server)
	server.SetACL("-@all")
	local := 0
	_, err := a.Purge(byGroup("news"), func() { local++ })
	if !errors.Is(err, conn.ErrAlone) || local != 1 {
		t.Fatalf("got %v after %d local purges", err, local)
	}
	if a.conn.Session() != nil || !a.MayBeOutdated([]string{"a.test/any"}) {
		t.Fatal("the node may still read the purged copies")
	}
	server.SetACL("+@all")
	b.applies(byGroup("news"))
}

func TestPurgeThatRedisHasLostIsSentAgain(t *testing.T) {
	server := redistest.Start(t)
	// This node has no follower, so the test says when it reconnects.
	a := newNode(t, server)
	a.conn.Begin()
	a.purge(byGroup("kept"))
	server.Do("COPY", a.key, "snapshot")
	a.purge(byGroup("lost"))
	server.Do("RENAME", "snapshot", a.key)

	f := &follower{Log: a.Log}
	redistest.Must(t, f.requeueLost(t.Context()))
	if a.Pending() != 1 {
		t.Fatalf("%d are pending", a.Pending())
	}
	b := startNode(t, server)
	a.Flush()
	b.applies(byGroup("lost"))
}

func TestNodeResumesAtItsPosition(t *testing.T) {
	server := redistest.Start(t)
	a := startNode(t, server)
	a.purge(byGroup("seen"))
	position := a.last().String()
	a.purge(byGroup("missed"))

	b := newNode(t, server)
	b.start(position)
	b.applies(byGroup("missed"))

	rewritten := newNode(t, server)
	rewritten.start(position + " 0123456789abcdef")
	rewritten.applies(everythingStale())

	server.Do("XTRIM", a.key, "MAXLEN", 1)
	tooLate := newNode(t, server)
	tooLate.start(position)
	tooLate.applies(everythingStale())
}

func TestPurgedSinceSaysYesInDoubt(t *testing.T) {
	server := redistest.Start(t)
	a := startNode(t, server)
	check := func(when string, since sequence.Position, want bool) {
		t.Helper()
		got, err := a.PurgedSince(t.Context(), since, []string{"a.test/1"}, nil)
		if got != want || err != nil {
			t.Errorf("%s: got %v, with %v", when, got, err)
		}
	}
	since := a.last()
	a.purge(byGroup("other"))
	check("after another purge", since, false)
	server.Do("XDEL", a.key, since.Next().String())
	check("after a gap", since, true)
	since = a.last()
	server.Do("XADD", a.key, since.Next().String(), "v", "not JSON")
	check("after an unreadable entry", since, true)
}

func TestCopiesThatWereKeptAreDistrusted(t *testing.T) {
	server := redistest.Start(t)
	a, b := startNode(t, server), startNode(t, server)
	server.SetACL("-scan")
	before := time.Now().Add(-time.Second)
	all := &purge.Selector{All: true}
	if _, err := a.Purge(all, func() {}); !errors.Is(err, index.ErrCopiesKept) {
		t.Fatalf("got %v", err)
	}
	b.applies(all)
	for _, n := range []*node{a, b} {
		if !n.Distrusts(before) || n.Distrusts(time.Now()) || n.Pending() != 0 {
			t.Error("a node does not distrust just the older copies")
		}
	}
}
