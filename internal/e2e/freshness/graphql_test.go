package freshness

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const (
	cachesGraphQL = "collapsed_forwarding {\ncache_methods POST QUERY\n}"
	unknownHash   = `{"errors":[{"message":"PersistedQueryNotFound"}]}`
)

func operation(method, body string, header ...string) rig.Request {
	return query(method, body, append(header, "Content-Type: application/json")...)
}

func persisted(document string) string {
	return fmt.Sprintf(`"extensions":{"persistedQuery":{"version":1,"sha256Hash":"%x"}}`, sha256.Sum256([]byte(document)))
}

// countedResults gives every operation a lifetime, as a server does that goes by the type of the result.
func countedResults(_ *http.Request, n int) rig.Reply {
	return rig.Reply{CacheControl: "public, max-age=60", Body: result(n), Header: rig.Lines{"Content-Type: application/json"}}
}

func result(n int) string { return fmt.Sprintf(`{"data":{"n":%d}}`, n) }

func TestEachMutationRunsWhateverItsLifetime(t *testing.T) {
	rig.Slow(t)
	const like = "mutation { like }"
	for name, c := range map[string]struct {
		request rig.Request
		purges  bool
	}{
		"JSON":                {operation("POST", `{"query":"mutation Like { like }"}`), true},
		"by QUERY":            {operation("QUERY", `{"query":"mutation { like }"}`), true},
		"in a batch":          {operation("POST", `[{"query":"{ a }"},{"query":"mutation { like }"}]`), true},
		"application/graphql": {query("POST", like, "Content-Type: application/graphql"), true},
		"by its hash":         {operation("POST", "{"+persisted(like)+"}"), true},
		"by its id":           {operation("POST", `{"documentId":"like"}`), true},
		"a subscription":      {operation("POST", `{"query":"subscription { likes }"}`), false},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, cachesGraphQL)
			origin := site.Origin.Script("/api", countedResults)
			site.Send(operation("POST", `{"query":"{ likes }"}`)).Want(200, result(1)).WantCache("stored")

			site.Send(c.request).Want(200, result(2)).WantCache("detail=method")
			site.Send(c.request).Want(200, result(3))
			origin.Hold()
			herd := site.HerdEach(5, func(int) rig.Request { return c.request })
			origin.AwaitRequests(8)
			origin.Release()
			for _, call := range herd {
				call.WantStatus(200)
			}

			site.WantEntries(map[bool]int{true: 0, false: 1}[c.purges])
		})
	}
}

func TestWhatRanNoMutationPurgesNothing(t *testing.T) {
	rig.Slow(t)
	json := rig.Lines{"Content-Type: application/json"}
	unseen := operation("POST", "{"+persisted("{ other }")+"}")
	for name, c := range map[string]struct {
		request rig.Request
		reply   rig.Reply
		left    int
	}{
		"an unknown hash":           {unseen, rig.Reply{Header: json, Body: unknownHash}, 20},
		"in pieces":                 {unseen, rig.Reply{Header: json, Body: unknownHash, Chunked: true}, 20},
		"compressed":                {unseen, rig.Reply{Header: append(json, "Content-Encoding: gzip"), Body: rig.Gzipped(unknownHash)}, 20},
		"a private query":           {operation("POST", `{"query":"{ me }"}`), rig.Reply{Header: json, Body: result(0)}, 20},
		"a hash with data":          {unseen, rig.Reply{Header: json, Body: result(0), Chunked: true}, 0},
		"a hash with a stream":      {unseen, rig.Reply{Header: rig.Lines{"Content-Type: text/event-stream"}, Body: "data: 1\n\n"}, 0},
		"a hash, half answered":     {unseen, rig.Reply{Header: json, Body: `{"errors":[`}, 0},
		"a REST write with an id":   {operation("POST", `{"documentId":"7"}`), rig.Reply{Header: json, Body: `{"ok":true}`}, 0},
		"a coding that is not read": {unseen, rig.Reply{Header: append(json, "Content-Encoding: br"), Body: "?"}, 0},
		"another kind of body":      {operation("POST", `{"query":"red shoes"}`), rig.Reply{Header: json, Body: "{}"}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, cachesGraphQL)
			site.Origin.Script("/api", countedResults)
			for i := range 20 {
				site.Send(operation("POST", fmt.Sprintf(`{"query":"{ item(id: %d) }"}`, i))).WantCache("stored")
			}
			c.reply.CacheControl = "private, no-cache"
			site.Origin.Serve("/api", c.reply)

			c.request.Header = append(c.request.Header, fixture.TakesGzip)
			site.Send(c.request).Want(200, c.reply.Body)

			site.WantEntries(c.left)
		})
	}
}

func TestUnseenDocumentPurgesBeforeItsClientHasTheAnswer(t *testing.T) {
	site := rig.Start(t, cachesGraphQL)
	site.Origin.Script("/api", countedResults)
	site.Send(operation("POST", `{"query":"{ likes }"}`)).WantCache("stored")
	site.Origin.Serve("/api", rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.Copy(io.Discard, r.Body)
		_, _ = io.WriteString(w, result(2))
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	}})

	call := site.Send(operation("POST", `{"documentId":"like"}`))
	call.AwaitBytes(len(result(2)))

	site.WantEntries(0)
	call.Disconnect()
}

func TestPersistedQueryIsCachedOnceItsTextIsSeen(t *testing.T) {
	site := rig.Start(t, cachesGraphQL)
	site.Origin.Script("/api", countedResults)
	byHash, likeByHash := operation("POST", "{"+persisted("{ likes }")+"}"), operation("POST", "{"+persisted("mutation { like }")+"}")
	site.Send(byHash).Want(200, result(1)).WantCache("detail=method")

	site.Send(operation("POST", `{"query":"{ likes }",`+persisted("{ likes }")+"}")).Want(200, result(2))
	// A query's text beside the hash of a mutation teaches nothing.
	site.Send(operation("POST", `{"query":"{ likes }",`+persisted("mutation { like }")+"}")).Want(200, result(3))

	site.Send(byHash).Want(200, result(4)).WantCache("stored")
	site.Send(byHash).Want(200, result(4)).WantCache("hit")
	site.Send(likeByHash).Want(200, result(5))
	site.Send(likeByHash).Want(200, result(6))
}

func TestCachedPOSTIsKeyedByAllThatItsOriginGets(t *testing.T) {
	for _, line := range []string{"keep_query page", "strip_query user"} {
		t.Run(line, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith("cache_methods POST", "key {\n"+line+"\n}"))
			site.Origin.Script("/api", func(r *http.Request, _ int) rig.Reply {
				return rig.Reply{CacheControl: "max-age=60", Body: r.URL.RawQuery}
			})

			for _, cacheStatus := range []string{"stored", "hit"} {
				for _, parameters := range []string{"user=ann", "user=bob", ""} {
					request := operation("POST", `{"query":"{ me }"}`)
					request.Target += "?" + parameters
					site.Send(request).Want(200, parameters).WantCache(cacheStatus)
				}
			}
		})
	}
}

func TestCachedPOSTIsKeyedByTheCookiesThatAGETLoses(t *testing.T) {
	for _, line := range []string{"session_cookies sid", "strip_cookies cart"} {
		t.Run(line, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith("cache_methods POST", line))
			site.Origin.Script("/api", fixture.Echo("Cookie", rig.Reply{CacheControl: "max-age=60"}))

			for _, cacheStatus := range []string{"stored", "hit"} {
				for _, cookie := range []string{"cart=ann", "cart=bob"} {
					site.Send(operation("POST", `{"query":"{ me }"}`, "Cookie: "+cookie)).Want(200, cookie).WantCache(cacheStatus)
				}
			}
			site.Send(operation("POST", `{"query":"mutation { like }"}`)).WantStatus(200)
			site.WantEntries(0)
		})
	}
}

func TestBypassedQueryPurgesNothing(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("cache_methods POST", "bypass_cookies sid"))
	site.Origin.Script("/api", func(r *http.Request, _ int) rig.Reply {
		body, _ := io.ReadAll(r.Body)
		return rig.Reply{CacheControl: "max-age=60", Body: string(body)}
	})
	const read, write = `{"query":"{ likes }"}`, `{"query":"mutation { like }"}`
	site.Send(operation("POST", read)).WantCache("stored")

	site.Send(operation("POST", read, "Cookie: sid=1")).Want(200, read).WantCache("detail=bypass")
	site.WantEntries(1)
	site.Send(operation("POST", write, "Cookie: sid=1")).Want(200, write).WantCache("detail=bypass")
	site.WantEntries(0)
}
