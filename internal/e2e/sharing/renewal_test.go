package sharing

import (
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func Test304ThatLacksPartOfVaryWidensNothing(t *testing.T) {
	for name, config := range map[string]rig.Config{
		"from the origin":        rig.Proxy("collapsed_forwarding"),
		"behind handle_response": {Site: "collapsed_forwarding\nreverse_proxy $ORIGIN {\nhandle_response {\nheader >-Vary\ncopy_response\n}\n}"},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, config)
			origin := site.Origin.Script("/page", fixture.ViewOr304(rig.Lines{`ETag: "1"`, "Vary: Accept-Language, Cookie"}, rig.Lines{"Vary: Accept-Language"}))
			site.Get("/page", "Cookie: id=ann")

			site.Get("/page", "Cookie: id=ann").Want(200, "for id=ann").WantCache("fwd-status=304")

			site.Get("/page", "Cookie: id=bob").Want(200, "for id=bob")
			site.Get("/page").Want(200, "for ")
			hit := site.Get("/page", "Cookie: id=ann").Want(200, "for id=ann").WantCache("hit")
			if origin.WantRequests(4); name == "from the origin" {
				hit.WantHeader("Vary", "Accept-Language, Cookie")
			}
		})
	}
}

func Test304KeepsAGuestsCopyToGuests(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	origin := site.Origin.Script("/page", fixture.ViewOr304(rig.Lines{`ETag: "1"`, "Cache-Control: public, max-age=0"}, rig.Lines{fixture.ForEveryone}))
	site.Get("/page")

	origin.Hold()
	guest, follower := site.Go("/page"), site.Go("/page", "Cookie: id=ann")
	origin.Release()

	guest.Want(200, "for ").WantCache("fwd-status=304")
	follower.Want(200, "for id=ann")
	site.Get("/page", "Cookie: id=bob").Want(200, "for id=bob")
	site.Get("/page").Want(200, "for ").WantCache("hit")
}

func Test304AboutAnotherVersionRenewsNothing(t *testing.T) {
	const earlier = "Last-Modified: Sun, 01 Jan 2023 00:00:00 GMT"
	for name, c := range map[string]struct {
		page, notModified rig.Lines
		renews            bool
	}{
		"another weak ETag":          {rig.Lines{`ETag: W/"new"`, fixture.LongUnchanged}, rig.Lines{`ETag: W/"old"`}, false},
		"an earlier date":            {rig.Lines{fixture.LongUnchanged}, rig.Lines{earlier}, false},
		"an earlier date, no ETag":   {rig.Lines{`ETag: "new"`, fixture.LongUnchanged}, rig.Lines{earlier}, false},
		"the same ETag, a new date":  {rig.Lines{`ETag: "new"`, fixture.LongUnchanged}, rig.Lines{`ETag: "new"`, earlier}, true},
		"a later date":               {rig.Lines{earlier}, rig.Lines{fixture.LongUnchanged}, true},
		"the same but for a coding":  {rig.Lines{`ETag: W/"new--gzip"`}, rig.Lines{`ETag: W/"new"`}, true},
		"a weak ETag where none was": {rig.Lines{fixture.LongUnchanged}, rig.Lines{`ETag: W/"new"`, fixture.LongUnchanged}, true},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, "collapsed_forwarding")
			origin := site.Origin.Script("/page", fixture.ViewOr304(c.page, c.notModified))
			site.Get("/page", "Cookie: v=withdrawn")

			got := site.Get("/page", "Cookie: v=restored")

			if c.renews {
				got.Want(200, "for v=withdrawn")
				origin.WantRequests(2)
			} else {
				got.Want(200, "for v=restored")
				origin.WantRequests(3)
			}
		})
	}
}

func TestOriginWhose304NeverConfirmsIsAskedTwiceOnlyOnce(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	origin := site.Origin.Script("/page", fixture.ViewOr304(rig.Lines{`ETag: W/"page"`}, rig.Lines{`ETag: W/"other"`}))

	for range 10 {
		site.Get("/page").Want(200, "for ")
	}

	origin.WantRequests(11)
}

func Test304ChangesNoFieldThatMustFitTheBody(t *testing.T) {
	const policy, reportOnly = "Content-Security-Policy", "Content-Security-Policy-Report-Only"
	for _, c := range []struct{ field, stored, sent, want string }{
		{"Content-Type", "image/svg+xml", "text/html; charset=utf-8", "image/svg+xml"},
		{"Content-Type", "text/html", "TEXT/html; charset=utf-8", "TEXT/html; charset=utf-8"},
		{policy, "script-src 'nonce-a'", "script-src 'nonce-b'", "script-src 'nonce-a'"},
		{policy, "script-src 'nonce-a'", "script-src 'self'", "script-src 'nonce-a'"},
		{policy, "script-src 'self'", "script-src 'nonce-b'", "script-src 'self'"},
		{policy, "script-src 'self'", "script-src 'none'", "script-src 'none'"},
		{reportOnly, "script-src 'nonce-a'", "script-src 'nonce-b'", "script-src 'nonce-a'"},
		{"Link", "</a.js>; rel=preload; nonce=a", "</a.js>; rel=preload; nonce=b", "</a.js>; rel=preload; nonce=a"},
		{"Surrogate-Control", `max-age=5, content="ESI/1.0"`, "max-age=60", `max-age=60, content="ESI/1.0"`},
		{"Surrogate-Control", "max-age=5", `max-age=60, content="ESI/1.0"`, "max-age=60"},
	} {
		t.Run(c.field+" "+c.sent, func(t *testing.T) {
			site := rig.Start(t, "collapsed_forwarding")
			site.Origin.Script("/page", fixture.ViewOr304(rig.Lines{`ETag: "1"`, c.field + ": " + c.stored}, rig.Lines{c.field + ": " + c.sent}))
			site.Get("/page")

			site.Get("/page").WantCache("fwd-status=304").WantHeader(c.field, c.want)
			site.Get("/page").WantCache("hit").WantHeader(c.field, c.want)
		})
	}
}

// The client's own copy may have the same weak ETag, and another nonce.
func TestOwn304HasNoNonce(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", ETag: `W/"1"`, Header: rig.Lines{
		"Content-Security-Policy: script-src 'nonce-a'", "Content-Security-Policy-Report-Only: img-src 'self'",
	}})
	site.Get("/page")

	site.Get("/page", `If-None-Match: W/"1"`).WantStatus(304).
		WantHeader("Content-Security-Policy", "").WantHeader("Content-Security-Policy-Report-Only", "img-src 'self'")
}
