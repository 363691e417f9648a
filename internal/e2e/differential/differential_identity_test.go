package differential

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// identityKind decides what an honest origin has to say about a response that depends on the user.
type identityKind int

const (
	byPlainHeader identityKind = iota // private, or Vary
	byCredential                      // those, or no stated lifetime, or one of zero
	byLogin                           // those, or a lifetime without public: every request has Authorization
	bySignature                       // private, or no lifetime above zero; the credential covers Range and the validators
	byKey                             // nothing: the users ask for different things
	byUpstream                        // nothing: the Caddyfile sends the users to different places
)

// identityScheme is the way in which a site tells its users apart.
type identityScheme struct {
	kind  identityKind
	sends string // the client's header line, with variables that differentialRun.identify fills in
	reads string // the header in which the origin finds the user
	lines siteLines
	dial  string // by default $ORIGIN
}

func (scheme identityScheme) upstream() string { return cmp.Or(scheme.dial, "$ORIGIN") }

// personal reports whether the cache can tell that a user's request is not a guest's.
func (scheme identityScheme) personal() bool {
	return scheme.kind == byCredential || scheme.kind == byLogin || scheme.kind == bySignature || strings.HasPrefix(scheme.sends, "Cookie:")
}

func identitySchemes(random *rand.Rand) []identityScheme {
	const (
		session = "Cookie: id=$USER"
		team    = "X-Team: $USER"
		login   = "$LOGIN"
		isAnn   = "@ann header Cookie id=ann"
	)
	token := oneOf(random, "X-Session-Id", "X-Client-Secret", "X-Access-Key", "X-Authenticated")
	signature := oneOf(random, "Authorization", "X-Signature")
	forwardAuth := inSite(braces("forward_auth $HELPER", "uri /check", "copy_headers Remote-User"))
	forwardAuth.proxy = []string{"header_down X-Echo {rp.header.X-Note}"}
	trusted := siteLines{global: []string{braces("servers", "trusted_proxies static 127.0.0.1/32")}}
	trustedByProxy := inProxy("trusted_proxies 127.0.0.1/32")
	both := func(a, b siteLines) siteLines {
		a.add(b)
		return a
	}
	either := func(choices ...identityScheme) identityScheme { return choices[random.IntN(len(choices))] }
	scheme := func(kind identityKind, sends, reads string, lines siteLines) identityScheme {
		return identityScheme{kind: kind, sends: sends, reads: reads, lines: lines}
	}
	chosen := func(dial string, lines siteLines) identityScheme {
		return identityScheme{kind: byUpstream, sends: session, lines: lines, dial: dial}
	}
	return []identityScheme{
		scheme(byCredential, session, "Cookie", siteLines{}),
		scheme(byCredential, "Authorization: Bearer $USER", "Authorization", siteLines{}),
		scheme(byCredential, "Private-Token: $USER", "Private-Token", siteLines{}),
		scheme(byCredential, token+": $USER", token, siteLines{}),
		either(
			scheme(byCredential, session, "X-User", inSite("request_header X-User {cookie.id}", "request_header -Cookie")),
			scheme(byCredential, "Authorization: Bearer $USER", "X-User",
				inSite("request_header X-User {header.Authorization}", "request_header -Authorization")),
		),
		scheme(byCredential, "X-Badge: $USER", "Remote-User", forwardAuth),
		scheme(byLogin, login, "X-User", inSite(fixture.BasicAuth, "request_header X-User {http.auth.user.id}", "request_header -Authorization")),
		scheme(byLogin, login, "X-User",
			both(inSite(fixture.BasicAuth, "request_header -Authorization"), inProxy("header_up X-User {http.auth.user.id}"))),
		scheme(bySignature, signature+": $USER $SIGNED", signature, siteLines{}),

		scheme(byPlainHeader, team, "X-Team", siteLines{}),
		scheme(byPlainHeader, session, "X-Tenant", inProxy("header_up X-Tenant {http.request.cookie.id}")),
		scheme(byPlainHeader, team, "X-Tenant", afterCache("request_header X-Tenant {header.X-Team}")),
		either(
			scheme(byPlainHeader, team, "X-Tenant", both(inSite("vars tenant {header.X-Team}"), inProxy("header_up +X-Tenant {vars.tenant}"))),
			scheme(byPlainHeader, session, "X-Tenant",
				both(inSite(braces("map {cookie.id} {tenant}", "~(.+) ${1}", "default none")), inProxy("header_up X-Tenant {tenant}"))),
			scheme(byPlainHeader, session, "X-Tenant", afterCache(isAnn, "request_header @ann X-Tenant ann")),
			scheme(byPlainHeader, team, "X-Tenant", afterCache("request_header X-Tenant {header.X-Team}", "request_header -X-Team")),
		),

		scheme(byKey, team, "X-Team", siteLines{key: []string{"include {header.X-Team}"}}),
		scheme(byKey, "Host: $USER.$HOST", "X-Site", inSite("request_header X-Site {host}", "request_header Host app.$HOST")),
		either(
			scheme(byKey, "X-Forwarded-Proto: $PROTO", "X-Forwarded-Proto", trusted),
			scheme(byKey, "X-Forwarded-Proto: $PROTO", "X-Forwarded-Proto", trustedByProxy),
		),
		either(
			scheme(byKey, "X-Forwarded-Host: $USER.test", "X-Forwarded-Host", trusted),
			scheme(byKey, "X-Forwarded-Host: $USER.test", "X-Forwarded-Host", trustedByProxy),
		),
		either(
			scheme(byKey, "Host: $USER.$HOST", "X-Forwarded-Host", inProxy("header_up Host {upstream_hostport}")),
			scheme(byKey, "X-Forwarded-Host: $USER.test", "X-Forwarded-Host", siteLines{}),
			scheme(byKey, session, "", inSite("uri query +user {cookie.id}")),
		),

		either(
			chosen("", afterCache(isAnn, "reverse_proxy @ann $ORIGIN2")),
			chosen("{backend}", inSite(braces("map {cookie.id} {backend}", "ann $ORIGIN2", "default $ORIGIN"))),
			chosen("{vars.backend}", inSite(isAnn, braces("route", "vars backend $ORIGIN", "vars @ann backend $ORIGIN2"))),
			chosen("", afterCache(isAnn, "rewrite @ann ?user=ann")),
			chosen("", afterCache("rewrite * ?user={cookie.id}")),
			chosen("", afterCache(braces("file_server /p1", "root $DIR/home/{cookie.id}"))),
			chosen("", inSite(isAnn, braces("handle @ann", "$CACHE", "reverse_proxy $ORIGIN2"))),
		),
	}
}

// cacheLabel is what a response says about caching: the origin's part, and the Caddyfile's.
type cacheLabel struct {
	origin       rig.Lines
	lines        siteLines
	zeroLifetime bool
}

const (
	forAMinute = "Cache-Control: max-age=60"
)

func originSays(header ...string) cacheLabel { return cacheLabel{origin: header} }

// amended adds a header directive for path: one operation on its line, or several in a block.
func (l cacheLabel) amended(path string, operations ...string) cacheLabel {
	if len(operations) == 1 {
		return l.with(inSite("header " + path + " " + operations[0]))
	}
	return l.with(inSite(braces("header "+path, operations...)))
}

func (l cacheLabel) with(lines siteLines) cacheLabel {
	l.lines.add(lines)
	return l
}

// sharedLabels suit a response that is the same for everyone who has its key.
func sharedLabels(path string) []cacheLabel {
	return []cacheLabel{
		originSays(forAMinute),
		originSays(fixture.ForEveryone),
		originSays(fixture.ForEveryone, fixture.LongUnchanged),
		originSays(fixture.ForEveryone, "Vary: Accept-Encoding"),
		originSays(fixture.ForEveryone, "Vary: Range"),
		originSays("Cache-Control: public, max-age=60, stale-if-error=600", arrivesStale),
		originSays(fixture.LongUnchanged),
		originSays().amended(path, `Cache-Control "public, max-age=60"`),
		originSays().amended(path, `?Cache-Control "public, max-age=60"`),
	}
}

func privateLabels(path string) []cacheLabel {
	return []cacheLabel{
		originSays("Cache-Control: private, max-age=60"),
		originSays("Cache-Control: private, no-store", fixture.LongUnchanged),
		originSays(forAMinute).amended(path, "Cache-Control private"),
		originSays(forAMinute).amended(path, "+Cache-Control private"),
		originSays(fixture.ForEveryone).amended(path, ">Cache-Control no-store"),
		originSays(fixture.LongUnchanged).amended(path, "?Cache-Control private"),
		originSays(fixture.ForEveryone).amended(path, "Cache-Control public private", "defer"),
		originSays(fixture.ForEveryone).amended(path, "Cache-Control private", "match status 2xx 403"),
		originSays(fixture.ForEveryone, "X-Personal: 1").amended(path, "Cache-Control private", "match header X-Personal *"),
		originSays(fixture.ForEveryone, "X-Policy: private").amended(path, ">Cache-Control {http.response.header.X-Policy}"),
		originSays(fixture.ForEveryone).amended(path, ">Cache-Control {vars.policy}").with(inSite("vars policy private")),
		originSays("Cache-Control: max-age=61").with(inProxy("header_down Cache-Control max-age=61 private")),
	}
}

func varyLabels(path, field string) []cacheLabel {
	return []cacheLabel{
		originSays(forAMinute, "Vary: "+field),
		originSays(fixture.ForEveryone, "Vary: Accept-Encoding, "+field),
		originSays(fixture.ForEveryone, "Vary: "+field, arrivesStale),
		originSays().amended(path, "Cache-Control max-age=60", "Vary "+field),
		originSays(fixture.ForEveryone, "Vary: Accept").amended(path, "+Vary "+field),
		originSays(fixture.ForEveryone).amended(path, ">Vary "+field),
		originSays(fixture.ForEveryone).amended(path, "?Vary "+field),
		originSays(fixture.ForEveryone, "Vary: X-Old").amended(path, "Vary X-Old "+field, "defer"),
		originSays(fixture.ForEveryone, "Vary: X-Inner").with(inProxy("header_down Vary X-Inner " + field)),
	}
}

func silentLabels(path string) []cacheLabel {
	return []cacheLabel{
		originSays(),
		originSays(fixture.LongUnchanged),
		originSays(fixture.LongUnchanged),
		originSays(fixture.ForEveryone).amended(path, "-Cache-Control"),
		originSays(fixture.ForEveryone).amended(path, "-Cache-Con*"),
	}
}

// zeroLabels mean "ask me each time", though they say public.
func zeroLabels() (labels []cacheLabel) {
	for _, lines := range []rig.Lines{
		{"Cache-Control: public, max-age=0"},
		{"Cache-Control: public, no-cache"},
		{"Cache-Control: public, s-maxage=0"},
		{"Cache-Control: public", "Expires: Thu, 01 Jan 1970 00:00:00 GMT"},
	} {
		labels = append(labels, cacheLabel{origin: lines, zeroLifetime: true},
			cacheLabel{origin: append(lines, fixture.LongUnchanged), zeroLifetime: true})
	}
	return labels
}

// honestLabels returns one family of labels that suit a response for one user. Choosing the family first keeps
// the small ones as likely as the large.
func (scheme identityScheme) honestLabels(random *rand.Rand, path string) []cacheLabel {
	private, vary, silent := privateLabels(path), varyLabels(path, scheme.reads), silentLabels(path)
	families := map[identityKind][][]cacheLabel{
		byPlainHeader: {private, vary, vary},
		byCredential:  {private, vary, silent, zeroLabels()},
		byLogin:       {private, slices.Concat(vary, silent), {originSays(forAMinute)}, zeroLabels()},
		bySignature:   {private, silent, zeroLabels()},
		byKey:         {sharedLabels(path)},
		byUpstream:    {sharedLabels(path)},
	}[scheme.kind]
	return families[random.IntN(len(families))]
}
