package purgelog

import (
	"context"
	"strconv"
	"testing"

	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/corral/corral/internal/fleet/redistest"
	"github.com/corral/corral/internal/fleet/sequence"
	"github.com/corral/corral/internal/purge"
)

// beforeTrip is a hook that runs before each round trip to Redis.
type beforeTrip func()

func (beforeTrip) DialHook(next redis.DialHook) redis.DialHook { return next }

func (b beforeTrip) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		b()
		return next(ctx, cmd)
	}
}

func (b beforeTrip) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		b()
		return next(ctx, cmds)
	}
}

// follower returns one at the end of the log, whose steps the test takes itself.
func (n *node) follower(apply func(*purge.Selector)) *follower {
	return &follower{
		Log:      n.Log,
		listener: Listener{Apply: apply, Moved: func(string) {}},
		onReach:  func(context.Context) error { return nil },
		at:       sequence.Mark{Position: n.last()},
	}
}

func (n *node) sendGroups(count int) {
	n.t.Helper()
	for i := range count {
		n.addPending(byGroup(strconv.Itoa(i)))
	}
	redistest.Must(n.t, n.sendPending())
}

func TestNodeRejoinsThoughAPurgeComesDuringEveryCall(t *testing.T) {
	a := newNode(t, redistest.Start(t))
	f := a.follower(nil)
	trips := 0
	a.conn.Client.AddHook(beforeTrip(func() {
		trips++
		if trips > 100 {
			t.Fatal("the node does not rejoin")
		}
		a.addPending(byGroup(strconv.Itoa(trips)))
	}))
	_, err := f.connect()
	redistest.Must(t, err)
	if a.conn.Session() == nil || !a.MayBeOutdated([]string{"a.test/any"}) {
		t.Error("the node must be in touch, and still keep away from the copies that it has yet to remove")
	}
}

func TestPendingPurgesShareTheirCalls(t *testing.T) {
	a := newNode(t, redistest.Start(t))
	before := a.last()
	for i := range batchSelectors / 2 {
		name := strconv.Itoa(i)
		a.addPending(&purge.Selector{Groups: []string{"tag"}, Host: name}, &purge.Selector{Prefixes: []string{name + "/"}})
	}
	trips := 0
	a.conn.Client.AddHook(beforeTrip(func() { trips++ }))
	redistest.Must(t, a.sendPending())
	// They are the two writes to the log, the SCAN and the reading of the indexes, and any that open a connection.
	if trips > 10 {
		t.Errorf("it took %d round trips", trips)
	}
	last := a.last()
	if got := last.Number - before.Number; got != 2*batchSelectors {
		t.Errorf("the log has %d more entries", got)
	}
	lost, err := a.recent.takeLost(t.Context(), a.conn, last)
	if len(lost) > 0 || err != nil {
		t.Errorf("%d purges are remembered at the wrong place, with %v", len(lost), err)
	}
}

func TestBacklogIsAppliedABatchAtATime(t *testing.T) {
	server := redistest.Start(t)
	a, b := newNode(t, server), newNode(t, server)
	applied, groups := 0, 0
	f := b.follower(func(s *purge.Selector) {
		applied++
		groups += len(s.Groups)
	})
	a.sendGroups(1000)
	redistest.Must(t, f.keepUp())
	if applied > 2000/readBatch || groups != 1000 {
		t.Errorf("%d groups were purged in %d steps", groups, applied)
	}
}

func TestMergeKeepsTheTermsOfEachPurge(t *testing.T) {
	soft := &purge.Selector{Groups: []string{"soft"}, Soft: true}
	ofHost := &purge.Selector{Groups: []string{"of host"}, Host: "a.test"}
	filtered := &purge.Selector{Groups: []string{"filtered"}, Filter: &purge.Filter{Prefix: "/a"}}
	all := &purge.Selector{All: true}
	got := merge([]*purge.Selector{byGroup("1"), soft, ofHost, filtered, all, byGroup("2"), byURL("a.test/"), {Prefixes: []string{"b.test/"}}})
	sum := &purge.Selector{Groups: []string{"1", "2"}, URLs: []string{"a.test/"}, Prefixes: []string{"b.test/"}}
	if len(got) != 5 {
		t.Fatalf("got %d selectors", len(got))
	}
	for i, selector := range []*purge.Selector{sum, soft, ofHost, filtered, all} {
		want(t, got[i], selector)
	}
}

func TestNodeThatFallsBehindSaysSoAndRevalidates(t *testing.T) {
	for name, test := range map[string]struct {
		backlogs []int
		givesUp  bool
	}{
		"the backlog grows":   {[]int{1, 2, 3}, true},
		"the backlog shrinks": {[]int{4, 3, 2, 1}, false},
		"one large purge":     {[]int{1, 50, 2, 50}, false},
	} {
		t.Run(name, func(t *testing.T) {
			server := redistest.Start(t)
			a, b := newNode(t, server), newNode(t, server)
			core, warnings := observer.New(zap.WarnLevel)
			b.conn.SetLog(zap.New(core))
			revalidated := false
			f := b.follower(func(s *purge.Selector) { revalidated = revalidated || s.All && s.Soft })
			for _, backlog := range test.backlogs {
				a.sendGroups(backlog)
				redistest.Must(t, f.catchUp())
				f.pace.took = 2 * slowRound
			}
			warned := warnings.FilterMessageSnippet("faster than this node").Len() > 0
			if revalidated != test.givesUp || warned != test.givesUp || f.at.Position != a.last() {
				t.Errorf("revalidated: %v; warned: %v; at %v", revalidated, warned, f.at)
			}
		})
	}
}
