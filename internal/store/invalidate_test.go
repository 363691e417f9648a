package store

import (
	"fmt"
	"testing"
	"time"

	"github.com/corral/corral/internal/purge"
)

// The response that the selectors are tried on is at page and alias, in the groups news and sport, and of feed.
const (
	page  = "a.test/docs/page"
	alias = "a.test/old/page"
	feed  = "feed"
)

var selectors = []struct {
	name     string
	selector purge.Selector
	matches  bool
}{
	{"URL", purge.Selector{URLs: []string{page}}, true},
	{"second URL", purge.Selector{URLs: []string{alias}}, true},
	{"URL that is only a prefix", purge.Selector{URLs: []string{"a.test/docs/"}}, false},
	{"prefix", purge.Selector{Prefixes: []string{"a.test/docs/"}}, true},
	{"other prefix", purge.Selector{Prefixes: []string{"a.test/blog/"}}, false},
	{"tag", purge.Selector{Groups: []string{"sport"}}, true},
	{"other tag", purge.Selector{Groups: []string{"new"}}, false},
	{"tag on its host", purge.Selector{Groups: []string{"news"}, Host: "a.test"}, true},
	{"tag on another host", purge.Selector{Groups: []string{"news"}, Host: "b.test"}, false},
	{"tag of its feed", purge.Selector{Groups: []string{"news"}, Feed: feed}, true},
	{"tag of another feed", purge.Selector{Groups: []string{"news"}, Feed: "other"}, false},
	{"all", purge.Selector{All: true}, true},
	{"all of another feed", purge.Selector{All: true, Feed: "other"}, false},
	{"several at once", purge.Selector{URLs: []string{page}, Prefixes: []string{"a.test/"}, Groups: []string{"news", "sport"}}, true},
	{"nothing", purge.Selector{}, false},
}

// eachSelector runs a test for every selector, hard and soft.
func eachSelector(t *testing.T, test func(t *testing.T, selector *purge.Selector, matches bool)) {
	for _, c := range selectors {
		for _, soft := range []bool{false, true} {
			c.selector.Soft = soft
			t.Run(fmt.Sprintf("%s/soft=%t", c.name, soft), func(t *testing.T) { test(t, &c.selector, c.matches) })
		}
	}
}

func count(is bool) int {
	if is {
		return 1
	}
	return 0
}

func TestInvalidateReachesWhatItSelects(t *testing.T) {
	eachSelector(t, func(t *testing.T, selector *purge.Selector, matches bool) {
		f := newFixture(t, roomy, roomy)
		ticket := f.Begin(keyOf(page), []string{page, alias}, nil, new(watcher))
		ticket.SetGroups([]string{"news", "sport"}, feed)
		o := response(ticket, "", []byte("body"))
		want(t, "Commit", ticket.Commit(o, false), true)
		ticket.Abort()

		want(t, "responses reached", f.Invalidate(selector), count(matches))
		removed, stale := matches && !selector.Soft, matches && selector.Soft
		want(t, "found", f.get(page, "") == o, !removed)
		want(t, "Purged", o.Purged(), removed)
		want(t, "objects", f.Usage().Objects, int64(count(!removed)))
		want(t, "UsesFeed", f.UsesFeed(feed), !removed)
		want(t, "stale", o.TTL(time.Hour, time.Now()) <= 0, stale)
	})
}

func TestSoftPurgeKeepsItsFirstTime(t *testing.T) {
	f := newFixture(t, roomy, roomy)
	o := f.put(page, "", []byte("old"))
	f.Invalidate(&purge.Selector{All: true, Soft: true})
	first := *o.SoftPurgedAt()
	want(t, "reached again", f.Invalidate(&purge.Selector{All: true, Soft: true}), 1)
	want(t, "TTL a minute on", o.TTL(time.Hour, first.Add(time.Minute)), -time.Minute)
	want(t, "the replacement's soft purge", f.put(page, "", []byte("new")).SoftPurgedAt(), nil)
}

func TestReplacementLeavesTheOldTags(t *testing.T) {
	f := newFixture(t, roomy, roomy)
	f.put(page, "", []byte("old"), "news")
	f.put(page, "", []byte("new"), "sport")
	want(t, "reached by the old tag", f.Invalidate(&purge.Selector{Groups: []string{"news"}}), 0)
	f.wantBody(page, "", "new")
	want(t, "reached by the new tag", f.Invalidate(&purge.Selector{Groups: []string{"sport"}}), 1)
}
