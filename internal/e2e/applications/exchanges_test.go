package applications

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
)

// An exchange is a few requests for one URL. Exchanges with one name share a row of docs/migrating.md.
type exchange struct {
	name     string
	reply    rig.Reply
	requests []rig.Request // a target is a method, a space and an optional query; by default two GETs
	outcome  outcome       // by default hitOrMiss

	fails   bool // the origin answers only once, and then sends 503
	expires bool // the last request waits for a max-age=1 to pass
	esi     bool // ESI is switched on, so nginx takes no part
}

// An outcome gives the page's word for the last response and what the origin saw.
type outcome func(last rig.Response, seen []rig.Seen) string

// serialField numbers the origin's responses for a URL.
const serialField = "X-Serial"

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func hitOrMiss(last rig.Response, _ []rig.Seen) string {
	if last.Err != nil || last.Header.Get(serialField) == "" {
		return last.String()
	}
	return either(last.Header.Get(serialField) == "1", "hit", "miss")
}

func staleOrError(last rig.Response, _ []rig.Seen) string {
	return either(last.Status == http.StatusOK, "stale", fmt.Sprint(last.Status))
}

func sentOrAborted(last rig.Response, _ []rig.Seen) string {
	return either(last.Err == nil && strings.HasSuffix(last.Body, "</p>"), "sent", "aborted")
}

func clientGets(field string) outcome {
	return func(last rig.Response, _ []rig.Seen) string { return either(last.Header.Get(field) != "", "yes", "no") }
}

func originGets(field string) outcome {
	return func(_ rig.Response, seen []rig.Seen) string {
		return either(seen[len(seen)-1].Header.Get(field) != "", "yes", "no")
	}
}

func migrationExchanges() []exchange {
	const fresh = "Cache-Control: max-age=600"
	ago := func(d time.Duration) string { return time.Now().Add(-d).UTC().Format(http.TimeFormat) }
	status := func(code int, header ...string) rig.Reply {
		return rig.Reply{Status: code, Header: header, Body: "page"}
	}
	ok := func(header ...string) rig.Reply { return status(http.StatusOK, header...) }
	get := func(header ...string) rig.Request { return rig.Ask("GET ", header...) }
	inTurn := func(requests ...rig.Request) []rig.Request { return requests }
	guest, head, post := get(), rig.Ask("HEAD "), rig.Ask("POST ")
	cookie, authorized := get("Cookie: sid=1"), get("Authorization: Bearer one")
	oldDate := ago(time.Hour)
	keepsDate := func(last rig.Response, _ []rig.Seen) string {
		return either(last.Header.Get("Date") == oldDate, "yes", "no")
	}
	// Varnish goes by its Age, and nginx by its Expires.
	longExpired := ok("Age: 1200", "Date: "+ago(20*time.Minute), "Expires: "+ago(10*time.Minute))
	brokenPage := rig.Reply{
		Header: rig.Lines{fresh, "Content-Type: text/html", `Surrogate-Control: content="ESI/1.0"`},
		Body:   `<p><esi:include src="/broken"/></p>`,
	}

	return []exchange{
		{name: "`max-age`", reply: ok(fresh)},
		{name: "`s-maxage`", reply: ok("Cache-Control: max-age=0, s-maxage=600")},
		{name: "`Expires`", reply: ok("Expires: " + ago(-time.Hour))},
		{name: "`max-age=0`", reply: ok("Cache-Control: max-age=0")},
		{name: "`no-cache`", reply: ok("Cache-Control: no-cache, max-age=600")},
		{name: "`no-store`", reply: ok("Cache-Control: no-store, max-age=600")},
		{name: "`private`", reply: ok("Cache-Control: private, max-age=600")},
		{name: "`Vary`, same value", reply: ok(fresh, "Vary: X-Theme"), requests: inTurn(get("X-Theme: a"), get("X-Theme: a"))},
		{name: "`Vary`, other value", reply: ok(fresh, "Vary: X-Theme"), requests: inTurn(get("X-Theme: a"), get("X-Theme: b"))},
		{name: "`Vary: *`", reply: ok(fresh, "Vary: *")},
		{name: "Query order", reply: ok(fresh), requests: inTurn(rig.Ask("GET ?a=1&b=2"), rig.Ask("GET ?b=2&a=1"))},
		{name: "A client's `no-cache`", reply: ok(fresh), requests: inTurn(guest, get("Cache-Control: no-cache"))},
		{name: "HEAD after GET", reply: ok(fresh), requests: inTurn(guest, head)},
		{name: "Range after GET", reply: ok(fresh), requests: inTurn(guest, get("Range: bytes=0-1"))},
		{name: "302, no TTL", reply: status(302, "Location: /elsewhere")},

		{name: "Response sets a cookie", reply: ok(fresh, "Set-Cookie: sid=1")},
		{name: "Request has a cookie", reply: ok(fresh), requests: inTurn(guest, cookie)},
		{name: "Request has a cookie", reply: ok(fresh), requests: inTurn(cookie, guest)},
		{name: "Authorization after a guest", reply: ok(fresh), requests: inTurn(guest, authorized)},
		{name: "Guest after Authorization", reply: ok(fresh), requests: inTurn(authorized, guest)},
		{name: "GET, POST, GET", reply: ok(fresh), requests: inTurn(guest, post, guest)},
		{name: "GET after HEAD", reply: ok(fresh), requests: inTurn(head, guest)},
		{name: "200 or 301, no TTL", reply: ok()},
		{name: "200 or 301, no TTL", reply: status(301, "Location: /elsewhere")},
		{name: "404, no TTL", reply: status(404)},
		{name: "Only Last-Modified", reply: ok("Last-Modified: " + ago(24*time.Hour))},
		{name: "500 with `max-age`", reply: status(500, fresh)},
		{name: "Age exceeds `max-age`", reply: ok(fresh, "Age: 3600")},
		{name: "Date older than `max-age`", reply: ok(fresh, "Date: "+oldDate)},
		{name: "`X-Accel-Expires: 0`", reply: ok(fresh, "X-Accel-Expires: 0")},
		{name: "`CDN-Cache-Control: no-store`", reply: ok(fresh, "CDN-Cache-Control: no-store")},
		{name: "`Surrogate-Control: no-store`", reply: ok(fresh, "Surrogate-Control: no-store")},
		{name: "Just expired", reply: ok("Cache-Control: max-age=1"), expires: true},
		{name: "Just expired, origin fails", reply: ok("Cache-Control: max-age=1"), expires: true, fails: true, outcome: staleOrError},
		{name: "Long expired, origin fails", reply: longExpired, fails: true, outcome: staleOrError},
		{name: "ESI fragment fails", reply: brokenPage, esi: true, outcome: sentOrAborted},

		{name: "Origin gets Range", reply: ok(fresh), requests: inTurn(get("Range: bytes=0-1")), outcome: originGets("Range")},
		{name: "`no-cache` revalidates by ETag", reply: ok("Cache-Control: no-cache", `ETag: "a"`), outcome: originGets("If-None-Match")},
		{name: "Client gets X-Accel-Expires", reply: ok(fresh, "X-Accel-Expires: 600"), outcome: clientGets("X-Accel-Expires")},
		{name: "Client gets Surrogate-Control", reply: ok(fresh, "Surrogate-Control: max-age=600"), outcome: clientGets("Surrogate-Control")},
		{name: "Client gets Surrogate-Key", reply: ok(fresh, "Surrogate-Key: news"), outcome: clientGets("Surrogate-Key")},
		{name: "Client gets Age", reply: ok(fresh), outcome: clientGets("Age")},
		{name: "Client gets origin's Date", reply: ok("Cache-Control: max-age=86400", "Date: "+oldDate), outcome: keepsDate},
	}
}
