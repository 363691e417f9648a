package memory

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// What a page may always have under way, and at most.
const fewFragments, manyFragments = 4, 32

func runForNarrowClients(t *testing.T, directives, options string) *rig.Site {
	config := rig.Proxy(directives).WithCorral(options)
	config.Global = servesNarrowClients
	return rig.Run(t, config)
}

// pageOf returns a template that includes n long paths from first on, and what it assembles to.
func pageOf(first, n, size int) (template rig.Reply, assembled string) {
	var tags, text strings.Builder
	for i := first; i < first+n; i++ {
		tags.WriteString(fixture.ESITag(longPath(i)) + ",")
		text.WriteString(rig.Text(longPath(i), size) + ",")
	}
	return fixture.ESIPage(tags.String()), text.String()
}

func privateTextOfPath(size int) rig.Script {
	return func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{CacheControl: "private", Body: rig.Text(r.URL.Path, size)}
	}
}

// stallOn returns clients that have had the first bytes of a page, and read no more.
func stallOn(t *testing.T, site *rig.Site, n int, target string) (herd rig.Herd) {
	client := narrowClient()
	t.Cleanup(client.CloseIdleConnections)
	for range n {
		herd = append(herd, site.Send(rig.Request{Target: target, Via: client, Stalls: true}))
	}
	herd.AwaitBytes(0)
	return herd
}

func resumeAll(herd rig.Herd) rig.Herd {
	for _, call := range herd {
		call.Resume()
	}
	return herd
}

func awaitHeldAtMost(t *testing.T, site *rig.Site, owner string, most int64) {
	t.Helper()
	rig.Await(t, fmt.Sprintf("%s to hold at most %d bytes", owner, most), func() bool { return boundsOf(t, site).Held[owner] <= most })
}

func TestStalledReadersShareStoredFragments(t *testing.T) {
	rig.Slow(t)
	const fragments, size, readers = 8, 512 << 10, 10
	for _, target := range []string{"/page", "/outer"} {
		t.Run(target[1:], func(t *testing.T) {
			// With so little spool, a copy cannot hide in a file.
			site := runForNarrowClients(t, "encode\n"+fixture.WithESI(), "max_memory 64MiB\nmax_spool 1KiB")
			template, page := pageOf(0, fragments, size)
			site.Origin.Serve("/page", template)
			site.Origin.Serve("/outer", fixture.ESIPage(fixture.ESITag("/page")))
			origin := site.Origin.Script("*", textOfPath(size, false))
			site.Get(target).Want(200, page)
			awaitNothingInTransit(t, site)
			idle := liveHeap()

			herd := stallOn(t, site, readers, target)
			rig.Await(t, "the fragments to be held in place", func() bool { return boundsOf(t, site).Held["sending"] == fragments*size })
			awaitHeldAtMost(t, site, "fragments", readers<<10)
			if grown := liveHeap() - idle; grown > 2*fragments*size {
				t.Errorf("the heap grew by %d bytes, for a page of %d", grown, len(page))
			}

			site.Purge(`{"all": true}`)
			resumeAll(herd).Want(200, page)
			origin.WantRequests(fragments)
			awaitNothingInTransit(t, site)
		})
	}
}

func TestStoredFragmentsAreWholeWhereverTheyLie(t *testing.T) {
	rig.Slow(t)
	for name, options := range map[string]string{
		"too large to pin": "max_memory 8MiB",
		"on disk":          "max_object_size 64KiB\ndisk $DIR/cache 64MiB",
	} {
		t.Run(name, func(t *testing.T) {
			const fragments, size = 3, 1<<20 + 1000
			site := rig.Run(t, rig.Proxy(fixture.WithESI()).WithCorral(options))
			template, page := pageOf(0, fragments, size)
			site.Origin.Serve("/page", template)
			site.Origin.Serve("/outer", fixture.ESIPage("("+fixture.ESITag("/page")+")"))
			origin := site.Origin.Script("*", textOfPath(size, false))
			for range 2 {
				site.Get("/page").Want(200, page)
				site.Get("/outer").Want(200, "("+page+")")
			}
			origin.WantRequests(fragments)
			awaitNothingInTransit(t, site)
		})
	}
}

func TestHandlerBeforeTheCacheStillChangesAStoredFragment(t *testing.T) {
	site := rig.Start(t, "templates /f\n"+fixture.WithESI())
	text := rig.Text("f", 100<<10)
	site.Origin.Serve("/page", fixture.ESIPage(fixture.ESITag("/f")))
	fragment := site.Origin.Serve("/f", rig.Reply{CacheControl: "max-age=600", Header: rig.Lines{"Content-Type: text/html"}, Body: text + `{{"!"}}`})
	for range 2 {
		site.Get("/page").Want(200, text+"!")
	}
	fragment.WantRequests(1)
}

func TestStalledReadersOfPrivateFragmentsStayInBudget(t *testing.T) {
	rig.Slow(t)
	const limit, fragments, size, readers = 8 << 20, 40, 128 << 10, 6
	site := runForNarrowClients(t, fixture.WithESI(), "max_memory 8MiB")
	template, page := pageOf(0, fragments, size)
	site.Origin.Serve("/page", template)
	origin := site.Origin.Script("*", privateTextOfPath(size))

	herd := stallOn(t, site, readers, "/page")
	origin.AwaitRequests(readers * fewFragments)
	awaitHeldAtMost(t, site, "fragments", limit/8+readers*(16<<10))
	if asked := origin.Count(); asked >= readers*fragments {
		t.Errorf("all %d fragments were fetched for clients that do not read", asked)
	}

	resumeAll(herd).Want(200, page)
	origin.WantRequests(readers * fragments)
	awaitNothingInTransit(t, site)
}

func TestPageHasABoundedNumberOfFragmentsUnderWay(t *testing.T) {
	rig.Slow(t)
	const fragments, size = 250, 300
	// The least room, 1 MiB, is enough for ten requests.
	for options, underWay := range map[string]int{"max_memory 64MiB": manyFragments, "max_memory 1MiB": 10} {
		t.Run(options, func(t *testing.T) {
			site := rig.Run(t, rig.Proxy(fixture.WithESI()).WithCorral(options))
			template, page := pageOf(0, fragments, size)
			site.Origin.Serve("/page", template)
			for range 2 { // a miss, then a hit
				origin := site.Origin.Script("*", privateTextOfPath(size)).Hold()
				call := site.Go("/page")
				origin.AwaitRequests(min(underWay, fewFragments))
				if underWay == manyFragments {
					origin.AwaitRequests(manyFragments)
				}
				call.AwaitBytes(0) // the page waits for its first fragment
				if held := boundsOf(t, site).Held["fragments"]; held == 0 || origin.Count() > underWay {
					t.Errorf("%d fragments are under way, in %d bytes; want at most %d, and counted", origin.Count(), held, underWay)
				}
				origin.Release()
				call.Want(200, page)
				origin.WantRequests(fragments)
				awaitNothingInTransit(t, site)
			}
		})
	}
}

func TestNestedPagesFinishWithoutRoom(t *testing.T) {
	rig.Slow(t)
	const outer, inner, size = 40, 3, 40 << 10
	for _, spool := range []string{"with files", "without files"} {
		t.Run(spool, func(t *testing.T) {
			site := rig.Run(t, rig.Proxy(fixture.WithESI()).WithCorral("max_memory 1MiB"))
			if spool == "without files" {
				t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "missing"))
			}
			var tags, page string
			for i := range outer {
				template, text := pageOf(i*inner, inner, size)
				site.Origin.Serve(fmt.Sprint("/part", i), template)
				tags += fixture.ESITag(fmt.Sprint("/part", i))
				page += text
			}
			site.Origin.Serve("/page", fixture.ESIPage(tags))
			site.Origin.Script("*", privateTextOfPath(size))
			for range 2 {
				site.Herd(3, "/page").Want(200, page)
			}
			awaitNothingInTransit(t, site)
		})
	}
}

func TestClientsThatLeaveAPageGiveItsRoomBack(t *testing.T) {
	rig.Slow(t)
	const size = 128 << 10
	for name, script := range map[string]rig.Script{"stored": textOfPath(size, false), "private": privateTextOfPath(size)} {
		t.Run(name, func(t *testing.T) {
			site := runForNarrowClients(t, fixture.WithESI(), "max_memory 16MiB")
			template, page := pageOf(0, 40, size)
			site.Origin.Serve("/page", template)
			site.Origin.Script("*", script)
			site.Get("/page").Want(200, page)

			stallOn(t, site, 4, "/page").Disconnect()

			awaitNothingInTransit(t, site)
		})
	}
}

func digestOf(text string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(text))) }

// answerWithDigest lets each client see that the origin got its whole body.
func answerWithDigest(r *http.Request, _ int) rig.Reply {
	body, _ := io.ReadAll(r.Body)
	return rig.Reply{CacheControl: "max-age=600", Body: digestOf(string(body))}
}

const largeQueries = "collapsed_forwarding {\ncache_methods QUERY POST {\nmax_body 1MiB\n}\n}\n"

func TestQueryBodiesStayInBudget(t *testing.T) {
	rig.Slow(t)
	const limit, size, clients = 16 << 20, 640 << 10, 30
	for name, distinct := range map[string]int{"equal": 1, "distinct": clients} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Proxy(largeQueries).WithCorral("max_memory 16MiB"))
			origin := site.Origin.Script("/search", answerWithDigest).Hold()
			var texts []string
			for i := range distinct {
				texts = append(texts, rig.Text(longPath(i), size))
			}
			idle := liveHeap()

			herd := site.FollowEach(clients, func(i int) rig.Request { return rig.Request{Target: "QUERY /search", Body: texts[i%distinct]} })
			if held := boundsOf(t, site).Held; held["queries"] < size || held["queries"] > limit/8 || held["arriving"] != 0 {
				t.Errorf("Corral holds %v, want from %d to %d bytes of queries", held, size, limit/8)
			}
			if grown := liveHeap() - idle; distinct == 1 && grown > clients*size/2 {
				t.Errorf("the heap grew by %d bytes", grown)
			}

			origin.Release()
			for i, call := range herd {
				call.Want(200, digestOf(texts[i%distinct]))
			}
			origin.WantRequests(distinct)
			awaitNothingInTransit(t, site)
		})
	}
}

func TestMutationIsSeenAnywhereInALargeBody(t *testing.T) {
	const head, tail = `{"padding": "`, `", "query": "`
	site := rig.Run(t, rig.Proxy(strings.Replace(largeQueries, "1MiB", "4MiB", 1)).WithCorral("max_memory 1MiB"))
	// The word lies across two of the pieces that are searched, or in a file.
	for _, offset := range []int{16<<10 - 4, 2 << 20} {
		origin := site.Origin.Script("/graphql", answerWithDigest)
		text := head + strings.Repeat("a", offset-len(head+tail)) + tail + `mutation { buy }"}`
		for range 2 {
			site.Post("/graphql", text, "Content-Type: application/json").Want(200, digestOf(text))
		}
		origin.WantRequests(2)
	}
	awaitNothingInTransit(t, site)
}
