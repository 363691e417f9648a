package freshness

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const cachesQueries = "collapsed_forwarding {\ncache_methods POST QUERY {\nmax_body 100\n}\ndefault_ttl 1m\n}"

func query(method, body string, header ...string) rig.Request {
	return rig.Request{Target: method + " /api", Body: body, Header: append(header, "Host: api.test")}
}

// answering repeats each request's method and body.
func answering(header ...string) rig.Reply {
	return rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		for _, line := range header {
			if name, value, _ := strings.Cut(line, ": "); !strings.HasPrefix(string(body), "mutation") {
				w.Header().Add(name, value)
			}
		}
		_, _ = io.WriteString(w, r.Method+" "+string(body))
	}}
}

func TestQueriesAreKeyedByMethodTypeAndBody(t *testing.T) {
	site := rig.Start(t, cachesQueries)
	origin := site.Origin.Serve("/api", answering("Cache-Control: max-age=60"))
	distinct := []rig.Request{
		query("POST", "a"), query("POST", "b"), query("POST", "a", "Content-Type: text/plain"), query("POST", ""), query("QUERY", "a"), query("GET", ""),
	}

	for _, want := range []string{"stored", "hit"} {
		for _, r := range distinct {
			site.Send(r).Want(200, strings.Fields(r.Target)[0]+" "+r.Body).WantCache(want)
		}
	}
	origin.WantRequests(len(distinct))

	large := strings.Repeat("x", 101)
	site.Send(query("QUERY", large)).Want(200, "QUERY "+large).WantCache("detail=request-body")
	site.Admin("POST", "/corral/purge", `{"urls": ["http://api.test/api"]}`)
	site.WantEntries(0)
}

func TestEqualMutationsEachReachTheOriginOnce(t *testing.T) {
	rig.Slow(t)
	for name, c := range map[string]struct {
		before string
		reply  rig.Reply
		status int
	}{
		"no lifetime":        {"", rig.Reply{Header: fixture.Modified(fixture.Day)}, 200},
		"a header directive": {"header Cache-Control max-age=60\n", rig.Reply{}, 200},
		"created":            {"", rig.Reply{Status: 201, CacheControl: "max-age=60"}, 201},
		"an error":           {"", rig.Reply{Status: 503}, 503},
		"no answer":          {"", rig.Reply{Fault: rig.Drop}, 502},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, c.before+cachesQueries)
			origin := site.Origin.Serve("/api", c.reply)
			for round := 1; round <= 2; round++ {
				origin.Hold()
				orders := site.HerdEach(10, func(int) rig.Request { return query("POST", "mutation") })
				origin.AwaitRequests(10 * round)
				origin.Release()

				for _, order := range orders {
					order.WantStatus(c.status)
				}
				site.Settle()
				origin.WantRequests(10 * round)
			}
		})
	}
}

func TestHerdOfEqualQueriesMakesOneFetch(t *testing.T) {
	site := rig.Start(t, cachesQueries)
	origin := site.Origin.Serve("/api", answering("Cache-Control: max-age=60", "Age: 70", `ETag: "a"`))
	site.Send(query("POST", "a")).Want(200, "POST a")
	site.Settle()

	for i, method := range []string{"POST", "QUERY"} {
		origin.Hold()
		herd := site.FollowEach(20, func(int) rig.Request { return query(method, "a") })
		origin.Release()

		herd.Want(200, method+" a")
		site.Settle()
		origin.WantRequests(2 + i)
	}
	origin.WantHeader(2, "If-None-Match", "")
}

func TestMutationPurgesTheQueriesOfItsURL(t *testing.T) {
	site := rig.Start(t, cachesQueries)
	site.Origin.Serve("/api", answering("Cache-Control: max-age=60"))
	site.Send(query("POST", "a")).WantCache("stored")

	site.Send(query("POST", "mutation")).Want(200, "POST mutation").WantCache("detail=method")

	site.Send(query("POST", "a")).WantCache("stored")
}

func TestUsersQueriesStayTheirOwn(t *testing.T) {
	site := rig.Start(t, cachesQueries)
	site.Origin.Script("/api", fixture.Echo("Authorization", rig.Reply{CacheControl: "max-age=60"}))

	for _, method := range []string{"POST", "QUERY"} {
		for _, user := range []string{"ann", "bob"} {
			site.Send(query(method, "me", "Authorization: "+user)).Want(200, user)
		}
	}
}

func TestFleetAndDiskKeepQueries(t *testing.T) {
	redis := rig.StartRedis(t)
	fleet := rig.RunFleet(t, 2, rig.Proxy(cachesQueries).WithCorral("disk $DIR/cache 16MiB\nredis "+redis.URL()))
	fleet.AwaitInTouch()
	origin, a, b := fleet.Origin.Serve("/api", answering("Cache-Control: max-age=60")), fleet.Nodes[0], fleet.Nodes[1]
	a.Send(query("POST", "a")).Want(200, "POST a")
	rig.Await(t, "Redis to have the copy", func() bool {
		streams := redis.Keys("*object:*}:*")
		return len(streams) == 1 && len(redis.Stream(streams[0])) == 4
	})

	b.Send(query("POST", "a")).Want(200, "POST a").WantCache("hit")
	b.AwaitWritten()
	redis.Kill()
	b.Process.Restart()

	b.Send(query("POST", "a")).Want(200, "POST a").WantCache("hit")
	origin.WantRequests(1)
}
