package index

import (
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/redistest"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/store/record"
)

var heads = map[string]*record.Record{
	"one":   {Locators: []string{"a.test/news/1"}, Groups: []string{"news"}},
	"two":   {Locators: []string{"a.test/shop/2"}},
	"three": {Locators: []string{"b.test/news/3"}, Groups: []string{"news"}},
}

// share stores a whole copy of each of the heads.
func share(t *testing.T, server *redistest.Server, c *conn.Conn) {
	t.Helper()
	server.Do("FLUSHALL")
	for name, head := range heads {
		server.Do("SET", c.PointerKey(name), "token")
		server.Do("XADD", c.StreamKey(name, "token"), "*", "v", "e")
		redistest.Must(t, Add(t.Context(), c, name, head, time.Now().Add(time.Hour)))
	}
}

func TestRemove(t *testing.T) {
	server := redistest.Start(t)
	c := server.Conn()
	for _, test := range []struct {
		selector purge.Selector
		left     []string
	}{
		{purge.Selector{URLs: []string{"a.test/news/1", "a.test/none"}}, []string{"three", "two"}},
		{purge.Selector{Groups: []string{"news"}}, []string{"two"}},
		{purge.Selector{Groups: []string{"news"}, Host: "b.test"}, []string{"one", "two"}},
		{purge.Selector{Groups: []string{"news"}, URLs: []string{"a.test/news/1"}}, []string{"two"}},
		{purge.Selector{Prefixes: []string{"a.test/"}}, []string{"three"}},
		{purge.Selector{All: true, Filter: &purge.Filter{Prefix: "/shop"}}, []string{"one", "three"}},
		{purge.Selector{All: true}, nil},
	} {
		share(t, server, c)
		removed, err := Remove(c, c.Patiently, &test.selector)
		redistest.Must(t, err)
		var left []string
		for _, name := range slices.Sorted(maps.Keys(heads)) {
			if server.Client.Exists(t.Context(), c.PointerKey(name), c.StreamKey(name, "token")).Val() > 0 {
				left = append(left, name)
			}
		}
		if !slices.Equal(left, test.left) || removed != len(heads)-len(left) {
			t.Errorf("%+v removed %d, and left %v", test.selector, removed, left)
		}
	}
}

func TestRemoveWithoutScanDoesWhatItCan(t *testing.T) {
	server := redistest.Start(t)
	c := server.Conn()
	share(t, server, c)
	server.SetACL("-scan")
	removed, err := Remove(c, c.Patiently, &purge.Selector{All: true, URLs: []string{"a.test/shop/2"}})
	if removed != 1 || !errors.Is(err, ErrCopiesKept) {
		t.Errorf("removed %d, with %v", removed, err)
	}
}

func TestRemovePassesOverADamagedIndex(t *testing.T) {
	server := redistest.Start(t)
	c := server.Conn()
	share(t, server, c)
	server.Do("SET", c.URLKey("a.test/news/1"), "not a set")
	removed, err := Remove(c, c.Patiently, &purge.Selector{Prefixes: []string{"a.test/"}})
	if removed != 1 || err != nil {
		t.Errorf("removed %d, with %v", removed, err)
	}
}

func TestRemoveLetsAFetchRunOn(t *testing.T) {
	server := redistest.Start(t)
	c := server.Conn()
	share(t, server, c)
	stream := c.StreamKey("two", "token")
	server.Do("XADD", stream, "*", "v", "d")
	_, err := Remove(c, c.Patiently, &purge.Selector{All: true})
	redistest.Must(t, err)
	if left := server.Client.Keys(t.Context(), "*:object:*").Val(); !slices.Equal(left, []string{stream}) {
		t.Errorf("left %v", left)
	}
}
