package differential

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// siteLines is a part of a Caddyfile, sorted by where each line goes. Besides the rig's variables, a line may use
// $HELPER for the third server, $HOST, and $CACHE for the directive under test, which the plain site leaves out.
type siteLines struct {
	global []string
	before []string // in the site block, where Caddy orders them
	cache  []string // options of the cache
	key    []string // options of its key
	after  []string // between the cache and the origin, in a route
	proxy  []string // options of reverse_proxy
}

func (l *siteLines) add(more siteLines) {
	l.global = append(l.global, more.global...)
	l.before = append(l.before, more.before...)
	l.cache = append(l.cache, more.cache...)
	l.key = append(l.key, more.key...)
	l.after = append(l.after, more.after...)
	l.proxy = append(l.proxy, more.proxy...)
}

func inSite(lines ...string) siteLines     { return siteLines{before: lines} }
func inProxy(lines ...string) siteLines    { return siteLines{proxy: lines} }
func afterCache(lines ...string) siteLines { return siteLines{after: lines} }

func braces(head string, lines ...string) string {
	if len(lines) == 0 {
		return head
	}
	return head + " {\n\t" + strings.ReplaceAll(strings.Join(lines, "\n"), "\n", "\n\t") + "\n}"
}

func oneOf[T comparable](random *rand.Rand, choices ...T) T {
	return choices[random.IntN(len(choices))]
}

// delivery is the way that a page's body takes to the client.
type delivery int

const (
	fromOrigin    delivery = iota
	accelToFile            // X-Accel-Redirect, which handle_response gives to file_server
	accelToProxy           // the same, to a second reverse_proxy
	accelOutside           // the same, to file_server by intercept
	fromDirectory          // file_server alone
)

// accelField names the response header that asks for each delivery, so that one site can have all three.
var accelField = map[delivery]string{accelToFile: "X-Accel-Redirect", accelToProxy: "X-Accel-Proxy", accelOutside: "X-Sendfile"}

func (d delivery) lines() siteLines {
	field := accelField[d]
	handle := func(name, source string, handlers ...string) []string {
		rewrite := "rewrite * {" + source + ".header." + field + "}"
		return []string{name + " header " + field + " *", braces("handle_response "+name, append(handlers, rewrite)...)}
	}
	switch d {
	case accelToFile:
		return inProxy(handle("@file", "rp", "root * $DIR", "file_server")...)
	case accelToProxy:
		return inProxy(handle("@stored", "rp", "reverse_proxy $HELPER")...)
	case accelOutside:
		return inSite(braces("intercept", handle("@sendfile", "resp", "root * $DIR", "file_server")...))
	case fromDirectory:
		return inSite(braces("handle /files/*", "root * $DIR", "$CACHE", "file_server"))
	}
	return siteLines{}
}

// sitePage is one URL of a set-up.
type sitePage struct {
	path         string
	label        rig.Lines // what the origin says about caching
	delivery     delivery
	perUser      bool
	guarded      bool // a guest gets 403
	zeroLifetime bool
	amended      bool // the Caddyfile changes the label, and counts on the origin's part as it is
	habits
}

// randomSetup is a site and the application behind it. Its seed decides all of it.
type randomSetup struct {
	seed      uint64
	random    *rand.Rand
	lines     siteLines
	identity  identityScheme
	pages     []sitePage
	faults    bool // the request header X-Fault makes Caddy raise an error
	errorFile bool // file_server answers in place of a 5xx, and heeds Range under status 503
	tracking  bool // the key ignores utm_*

	sliced, compressed, tellsBrowsers, observes bool // by the cache
}

func newRandomSetup(seed uint64) *randomSetup {
	s := &randomSetup{seed: seed, random: rand.New(rand.NewPCG(seed, 0))}
	// Dealt in turn, so that even a short run has every scheme.
	schemes := identitySchemes(s.random)
	s.identity = schemes[seed%uint64(len(schemes))]
	s.lines.add(s.identity.lines)
	s.addBystanders()
	s.addSettings()
	for i := range 4 {
		s.addPage(fmt.Sprintf("/p%d", i), i > 0)
	}
	if s.oneIn(5) {
		s.pages = append(s.pages, sitePage{path: "/files/guest.txt", delivery: fromDirectory})
	}
	for d := range fromDirectory + 1 {
		if slices.ContainsFunc(s.pages, func(p sitePage) bool { return p.delivery == d }) {
			s.lines.add(d.lines())
		}
	}
	s.addErrorPages()
	return s
}

// has reports whether the site block has a directive.
func (s *randomSetup) has(line string) bool { return slices.Contains(s.lines.before, line) }

func (s *randomSetup) oneIn(n int) bool { return s.random.IntN(n) == 0 }

func (s *randomSetup) addPage(path string, perUser bool) {
	page := sitePage{path: path, perUser: perUser}
	page.guarded = perUser && (s.identity.kind == bySignature || s.oneIn(4))
	if s.oneIn(3) {
		page.delivery = oneOf(s.random, accelToFile, accelToFile, accelToProxy, accelOutside)
	}
	labels := sharedLabels(path)
	if perUser {
		labels = s.identity.honestLabels(s.random, path)
	} else if s.oneIn(6) {
		labels = zeroLabels()
	}
	if page.delivery != fromOrigin {
		// What the Caddyfile makes of the origin's headers is lost when another response takes their place.
		labels = slices.DeleteFunc(labels, func(l cacheLabel) bool { return len(l.lines.before)+len(l.lines.proxy) > 0 })
	}
	label := labels[s.random.IntN(len(labels))]
	if !perUser && page.delivery == fromOrigin && s.oneIn(3) {
		page.edited = true
		label = originSays(oneOf(s.random, "Cache-Control: max-age=60, must-revalidate", "Cache-Control: max-age=0, must-revalidate, public"),
			arrivesStale, fixture.LongUnchanged)
	}
	// Slices meet the origin's own Vary too seldom by chance.
	if kind := s.identity.kind; perUser && s.sliced && (kind == byPlainHeader || kind == byCredential) && s.oneIn(3) {
		page.delivery, label = fromOrigin, originSays(forAMinute, "Vary: "+s.identity.reads)
	}
	page.label, page.zeroLifetime = label.origin, label.zeroLifetime
	page.amended = len(label.lines.before)+len(label.lines.proxy) > 0
	s.addHabits(&page)
	s.lines.add(label.lines)
	s.pages = append(s.pages, page)
}

// addBystanders adds directives that must make no difference to who gets what.
func (s *randomSetup) addBystanders() {
	for _, lines := range []siteLines{
		inSite("encode gzip"),
		inSite("templates"),
		inSite("header X-Viewer {header.User-Agent}"),
		inSite("@bob header User-Agent bob", "header @bob +X-Viewer bob"),
		inSite("header ?X-Who nobody"),
		inSite("header >X-Who ^(.+)$ user-$1"),
		inSite("header -X-Backend"),
		inSite(braces("header", "X-Status ok-{header.User-Agent}", "match status 2xx 304")),
		inSite(braces("map {header.User-Agent} {tier}", "ann gold", "default basic"), "header >X-Tier {tier}"),
		inSite("vars viewer {header.User-Agent}", "header +Set-Cookie viewer={vars.viewer}"),
		inSite("rewrite /p1 /app/p1"),
		inSite("request_header X-Request-Id {http.request.uuid}"),
		afterCache("rewrite /p2 /app/p2"),
		afterCache("request_header X-Hop inner"),
		afterCache("header X-Layer inner"),
		inProxy("header_up X-Real-IP {remote_host}"),
		inProxy("header_down X-Upstream {rp.upstream.hostport}"),
		inProxy("header_down X-Backend app edge"),
	} {
		if s.oneIn(5) {
			s.lines.add(lines)
		}
	}
	if s.tracking = s.oneIn(5); s.tracking {
		s.lines.add(siteLines{
			cache: []string{oneOf(s.random, "default_ttl 1m", braces("default_ttl 1m", "path /p* /app/*"))},
			key:   []string{oneOf(s.random, "ignore_query utm_*", "strip_query utm_*", "keep_query user")},
		})
	}
}

func (s *randomSetup) addErrorPages() {
	errorPage := []string{"root * $DIR", "rewrite * /files/error.txt"}
	onFailure := func(handlers ...string) {
		s.lines.add(inProxy("@failed status 5xx", braces("handle_response @failed", handlers...)))
	}
	switch s.random.IntN(6) {
	case 0:
		onFailure(append(errorPage, "file_server")...)
	case 1:
		s.errorFile = true
		onFailure(append(errorPage, braces("file_server", "status 503"))...)
	case 2:
		onFailure("error 503")
	}
	switch s.random.IntN(5) {
	case 0:
		s.lines.add(inSite(braces("handle_errors", `respond "{err.status_code} for {header.User-Agent}"`)))
	case 1:
		s.faults = true
		for _, code := range []string{"404", "503"} {
			s.lines.add(inSite("@"+code+" header X-Fault "+code, braces("handle @"+code, "error "+code)))
		}
		s.lines.add(inSite(braces("handle_errors", append(errorPage, "$CACHE", "file_server")...)))
	}
}

// host has no port, so that the origin sees the same from both sites.
func (s *randomSetup) host() string { return fmt.Sprintf("s%d.test", s.seed) }

// config serves the set-up at two addresses: with the cache, and without.
func (s *randomSetup) config(cachedPort, plainPort, helper string) rig.Config {
	l := s.lines
	options := append([]string{"delay 1ms"}, l.cache...) // by default, herds would sit out the pause before each retry
	if len(l.key) > 0 {
		options = append(options, braces("key", l.key...))
	}
	chain := slices.Concat([]string{"$CACHE"}, l.after, []string{braces("reverse_proxy "+s.identity.upstream(), l.proxy...)})
	if len(l.after) > 0 {
		chain = []string{braces("route", chain...)}
	}
	site := strings.Join(slices.Concat(l.before, chain), "\n")
	with := func(port, cache string) string {
		return braces("http://:"+port, strings.NewReplacer("$CACHE", cache, "$HELPER", helper, "$HOST", s.host()).Replace(site))
	}
	directive := "collapsed_forwarding"
	if s.observes {
		directive += " observe"
	}
	return rig.Config{
		Global: strings.Join(l.global, "\n"),
		Sites:  with(cachedPort, braces(directive, options...)) + "\n" + with(plainPort, ""),
	}
}
