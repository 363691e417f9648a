package differential

import (
	"slices"
	"strings"

	"github.com/corral/corral/internal/e2e/fixture"
)

// habits are the ways in which a real application differs from a tidy one. The zero value has none.
type habits struct {
	validators  validatorHabit
	notModified notModifiedHabit
	guests      guestHabit
	ranges      rangeHabit
	coding      codingHabit
	cookie      pageCookie
	nonce       bool // each response, a 304 too, has a new nonce in its Content-Security-Policy
	edited      bool // the page changes in mid-run, and its Last-Modified does not advance
	long        bool // the page has three slices
	grows       bool // bytes are appended in mid-run
	twoBackends bool // they answer in turn, with the same bytes under different validators
	signed      bool // its link has a signature, which expires while the origin sends the body that was asked for
}

// validatorHabit is what a page has besides any Last-Modified in its label.
type validatorHabit string

const (
	strongTag validatorHabit = ""
	weakTag   validatorHabit = "weak ETag"
	fileTag   validatorHabit = "one weak ETag for all users" // made of a file's size and time, as by Express
	dateOnly  validatorHabit = "Last-Modified alone"
)

func (v validatorHabit) tellsUsersApart() bool { return v == strongTag || v == weakTag }

// notModifiedHabit is how a 304 differs from the 200 that it stands for.
type notModifiedHabit string

const (
	faithful   notModifiedHabit = ""
	bare       notModifiedHabit = "validators alone"
	lessVary   notModifiedHabit = "Vary without the view's part" // as from Django
	otherType  notModifiedHabit = "the framework's default Content-Type"
	longerLife notModifiedHabit = "the framework's default lifetime"
)

// guestHabit is how the label for guests differs from that for users.
type guestHabit string

const (
	sameLabel     guestHabit = ""
	usersVary     guestHabit = "Vary for users only"
	usersPrivate  guestHabit = "private for users only"
	sharedRefusal guestHabit = "a public lifetime on the guests' 403"
)

type rangeHabit string

const (
	exactRanges    rangeHabit = ""
	ignoredRanges  rangeHabit = "ignored"
	cappedRanges   rangeHabit = "capped"
	requiredRanges rangeHabit = "required" // a GET without Range is refused
)

type codingHabit string

const (
	neverGzip    codingHabit = ""
	alwaysGzip   codingHabit = "gzip, asked for or not"         // as from an object store
	weakenedGzip codingHabit = "gzip, with a 200's ETag weak"   // as from nginx, which then ignores Range
	suffixedGzip codingHabit = "gzip, with a 200's ETag marked" // as from Apache, which cuts the compressed body
)

func (c codingHabit) negotiated() bool { return c == weakenedGzip || c == suffixedGzip }

// pageCookie is a cookie that a page sets, with a value for each client.
type pageCookie struct {
	name  string
	shown bool // the page depends on it, and has it in its body as a form has its token
}

// failure is the way in which an origin is out of order.
type failure string

const (
	working     failure = ""
	unavailable failure = "503"
	crashing    failure = "500 with no-cache"
	hangingUp   failure = "no response"
	breakingOff failure = "half a body"
)

const (
	sliceSize    = 1 << 10
	arrivesStale = "Age: 70"
	// keyCookie is in the key of each set-up that has a page that sets it.
	keyCookie = "theme"

	signedQuery, trackingQuery = "?signature=5f2c", "?utm_source=x"
)

// addHabits gives a page its habits, and changes its label to suit them.
func (s *randomSetup) addHabits(page *sitePage) {
	s.addCookie(page)
	if page.delivery != fromOrigin {
		return
	}
	page.long = s.sliced && !s.oneIn(3)
	page.validators = oneOf(s.random, strongTag, strongTag, strongTag, weakTag, fileTag, dateOnly)
	page.ranges = oneOf(s.random, exactRanges, exactRanges, exactRanges, exactRanges, ignoredRanges, cappedRanges, requiredRanges)
	page.grows = !page.edited && s.oneIn(6)
	page.twoBackends = !page.edited && s.oneIn(5)
	page.signed = s.oneIn(6)
	if s.oneIn(4) {
		page.coding = oneOf(s.random, alwaysGzip, alwaysGzip, weakenedGzip, suffixedGzip)
	}
	if page.amended && page.coding.negotiated() {
		page.coding = alwaysGzip // the other kinds add a Vary
	}
	if !page.amended {
		s.addGuestHabit(page)
		s.addNotModifiedHabit(page)
	}
	if page.changes() && page.validators == fileTag {
		page.validators = weakTag
	}
	if page.validators == dateOnly && !slices.Contains(page.label, fixture.LongUnchanged) {
		if page.amended {
			page.validators = weakTag
		} else {
			page.label = append(page.label, fixture.LongUnchanged)
		}
	}
}

func (h habits) changes() bool { return h.edited || h.grows }

func (s *randomSetup) addCookie(page *sitePage) {
	switch {
	case s.oneIn(5):
		page.cookie.name = oneOf(s.random, "visitor", "visitor", "AWSALB", "__cf_bm", "ARRAffinity")
	case page.delivery == fromOrigin && !page.amended && s.oneIn(6):
		page.cookie = pageCookie{name: oneOf(s.random, "csrftoken", "XSRF-TOKEN", "form", keyCookie), shown: true}
	}
	switch include := "include {cookie." + keyCookie + "}"; {
	case page.cookie.name == "form":
		page.label = append(page.label, "Vary: Cookie")
	case page.cookie.name == keyCookie && !slices.Contains(s.lines.key, include):
		s.lines.key = append(s.lines.key, include)
	}
}

// variesByUser reports whether the origin's own Vary is what keeps a page's users apart.
func (s *randomSetup) variesByUser(page *sitePage) bool {
	return page.perUser && !page.cookie.shown && slices.ContainsFunc(page.label, func(line string) bool {
		return strings.HasPrefix(line, "Vary: ") && strings.HasSuffix(line, " "+s.identity.reads)
	})
}

func (s *randomSetup) addGuestHabit(page *sitePage) {
	if page.guarded && s.identity.personal() && s.oneIn(2) {
		page.guests = sharedRefusal
		return
	}
	if !s.variesByUser(page) {
		return
	}
	page.guests = oneOf(s.random, sameLabel, usersVary, usersVary, usersPrivate)
	if page.guests == usersVary && page.long && !slices.Contains(page.label, arrivesStale) {
		// Nothing but Vary then tells a user's slices from a guest's.
		page.validators = dateOnly
	}
	if page.guests == usersVary && slices.Contains(page.label, arrivesStale) && !page.validators.tellsUsersApart() {
		page.validators = strongTag // or the origin itself would confirm that the guests' page is a user's
	}
}

func (s *randomSetup) addNotModifiedHabit(page *sitePage) {
	if page.guests == usersVary && !page.validators.tellsUsersApart() {
		return
	}
	switch {
	case page.edited:
		// With a bare 304 or a longer life, a copy would rightly outlast an edit.
		page.notModified = oneOf(s.random, faithful, otherType)
	case s.variesByUser(page):
		page.notModified = oneOf(s.random, faithful, bare, lessVary, lessVary, lessVary)
	case page.zeroLifetime:
		page.notModified = oneOf(s.random, faithful, bare, otherType, longerLife, longerLife)
	default:
		page.notModified = oneOf(s.random, faithful, faithful, faithful, bare, otherType)
	}
	// A body that is made anew for each response has no ranges.
	if page.nonce = s.oneIn(6); page.nonce {
		page.ranges = ignoredRanges
	}
	// Only a stale copy meets a 304.
	if (page.notModified != faithful || page.nonce) && !slices.Contains(page.label, arrivesStale) {
		page.label = append(page.label, arrivesStale)
	}
}

// addSettings adds options of the cache that must make no difference to who gets what.
func (s *randomSetup) addSettings() {
	s.sliced, s.compressed = s.oneIn(3), s.oneIn(4)
	option := func(wanted bool, line string) {
		if wanted {
			s.lines.cache = append(s.lines.cache, line)
		}
	}
	option(s.sliced, "slice 1KiB")
	option(s.compressed, "compress")
	option(s.oneIn(4) && !s.has("templates"), "esi") // the two together draw a warning
	option(s.oneIn(4), oneOf(s.random, "max_stale 0", "max_stale 1h"))
	option(s.oneIn(5), "stale_while_revalidate 1m")
	option(s.oneIn(5), braces("max_ttl 30s", "path /p1 /p2", "content_type text/*"))
	option(s.oneIn(8), "bypass_cookies *")
	option(s.oneIn(6), braces("origin_limit 100", "except /p3"))
	s.tellsBrowsers = s.oneIn(6)
	option(s.tellsBrowsers, oneOf(s.random, "browser_ttl 0", "browser_ttl 5m"))
}
