package rules

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dunglas/httpsfv"
)

// The grammars of RFC 9110 and 9111, written apart from the parsers that they check.
const (
	tokenSyntax  = "[-!#$%&'*+.^_`|~0-9A-Za-z]+"
	quotedSyntax = `"(?:[^"\\]|\\.)*"`
	monthSyntax  = `(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)`
	daySyntax    = `(?:mon|tue|wed|thu|fri|sat|sun)`
	clockSyntax  = `\d\d:\d\d:\d\d`
)

var (
	directiveGrammar = regexp.MustCompile(`(?s)^(` + tokenSyntax + `)(?:=(` + tokenSyntax + `|` + quotedSyntax + `))?$`)
	secondsGrammar   = regexp.MustCompile(`^(?:\d+|"(?:\\?\d)+")$`)
	ageGrammar       = regexp.MustCompile(`^[ \t,]*\d+[ \t]*(?:,|$)`)
	varyGrammar      = regexp.MustCompile(`^[ \t,]*(?:` + tokenSyntax + `[ \t]*(?:,[ \t,]*|$))*$`)
	rangeGrammar     = regexp.MustCompile(`^(?i:bytes)=[ \t,]*(?:(?:\d+-\d*|-\d+)[ \t]*(?:,[ \t,]*|$))+$`)
	languageGrammar  = regexp.MustCompile(`^[ \t,]*(?:` + tokenSyntax +
		`(?:[ \t]*;[ \t]*[qQ]=(?:0(?:\.\d{0,3})?|1(?:\.0{0,3})?))?[ \t]*(?:,[ \t,]*|$))*$`)
	dateGrammar = regexp.MustCompile(`^(?i:` +
		daySyntax + `, \d\d ` + monthSyntax + ` \d{4} ` + clockSyntax + ` gmt|` +
		`(?:mon|tues|wednes|thurs|fri|satur|sun)day, \d\d-` + monthSyntax + `-\d\d ` + clockSyntax + ` gmt|` +
		daySyntax + ` ` + monthSyntax + ` [ \d]\d ` + clockSyntax + ` \d{4})$`)
	asciiOnly = regexp.MustCompile(`^[[:ascii:]]*$`)
)

func wellFormedDate(s string) bool {
	return asciiOnly.MatchString(s) && dateGrammar.MatchString(trim(s))
}

// grants reports whether a member of Cache-Control is well formed, and of a kind that may allow something.
func grants(member string) bool {
	parts := directiveGrammar.FindStringSubmatch(trim(member))
	if parts == nil {
		return false
	}
	switch strings.ToLower(parts[1]) {
	case "public", "must-revalidate", "must-understand":
		return parts[2] == ""
	case "max-age", "s-maxage", "stale-while-revalidate", "stale-if-error":
		return secondsGrammar.MatchString(parts[2])
	}
	return false
}

// mayGrant reports whether a line has a well-formed part, which is entitled to make a reply more cacheable.
func mayGrant(name, line string) bool {
	switch name {
	case "Cache-Control":
		return slices.ContainsFunc(strings.Split(line, ","), grants)
	case "Cdn-Cache-Control":
		dictionary, err := httpsfv.UnmarshalDictionary([]string{line})
		return err == nil && len(dictionary.Names()) > 0
	case "Expires", "Date", "Last-Modified":
		return wellFormedDate(line)
	}
	return false
}

// reach is how far a reply goes without the origin being asked again.
type reach struct {
	audience                           Audience
	fresh, personal, renewing, onError time.Duration
}

func reachOf(v Verdict) reach {
	r := reach{audience: v.Audience}
	if v.Store && !v.Terms.AlwaysRevalidate {
		left := func(d time.Duration) time.Duration { return max(d-now.Sub(v.Terms.Born), 0) }
		defaults := Leniency{MaxStale: Unset}
		r.fresh, r.personal = left(v.Terms.Lifetime), left(v.Terms.Stated)
		r.renewing = left(v.Terms.Lifetime + v.Terms.WhileRevalidating(defaults))
		r.onError = left(v.Terms.Lifetime + v.Terms.OnError(defaults))
	}
	return r
}

func (r reach) exceeds(other reach) bool {
	return r.audience > other.audience || r.fresh > other.fresh || r.personal > other.personal ||
		r.renewing > other.renewing || r.onError > other.onError
}

// FuzzJudge adds one malformed line to a reply, which must then go no further than it did.
func FuzzJudge(f *testing.F) {
	fields := []string{"Cache-Control", "Cdn-Cache-Control", "Expires", "Date", "Last-Modified", "Age", "Vary"}
	for field := range fields {
		for i, line := range []string{
			"max-age=x", "s-maxage=-1", `a="b, private`, "must-revalidate=1", "max-age=9; public", "0", "*", "a=@", `a=%"%`,
			"Thu, 18 Aug 2050 2:01:18 GMT",
		} {
			for _, control := range []string{"", "public", "max-age=60", "private", "no-store, s-maxage=5, stale-if-error=9"} {
				f.Add(control, uint8(field), line, uint8(i*37))
			}
		}
	}
	f.Fuzz(func(t *testing.T, control string, field uint8, line string, setting uint8) {
		x := exchange(http.StatusOK, "Cache-Control: "+strings.ReplaceAll(control, "\n", ""))
		var policy Policy
		for bit, apply := range []func(){
			func() { x.Request.Header.Set("Authorization", "Basic YTpi"); x.Request.Personal = true },
			func() { x.Header.Set("Set-Cookie", "a=b") },
			func() { x.Header.Set("Etag", `"a"`) },
			func() { x.Header.Set("Last-Modified", httpDate(-time.Hour)) },
			func() { x.Status = http.StatusNotFound },
			func() { policy.DefaultTTL = time.Minute },
			func() { x.Outer = x.Header["Cache-Control"]; delete(x.Header, "Cache-Control") },
		} {
			if setting>>bit&1 != 0 {
				apply()
			}
		}
		name := fields[int(field)%len(fields)]
		if name != "Cache-Control" {
			delete(x.Header, name)
		}
		before := reachOf(policy.Judge(x))
		x.Header.Add(name, line)
		if after := reachOf(policy.Judge(x)); !mayGrant(name, line) && after.exceeds(before) {
			// The origin's field, whatever it says, takes the place of one set outside the cache.
			if name != "Cache-Control" || x.Outer == nil {
				t.Errorf("%s: %q took the reply from %+v to %+v", name, line, before, after)
			}
		}
		for _, prohibition := range []string{", private", "; private"} {
			if d := ParseDirectives([]string{line + prohibition}); !d.Private {
				t.Errorf("%q hides %q", line, prohibition)
			}
		}
	})
}

// FuzzDates checks that only well-formed dates and ages are believed.
func FuzzDates(f *testing.F) {
	for _, seed := range []string{
		"Sun, 06 Nov 1994 08:49:37 GMT", "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994",
		"Sunday, 06-Nov-+4 08:49:37 GMT", "Sun Nov 6  08:49:37 1994", "0", "7200, 0", "99999999999999999999",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		date, readable := ParseDate(s, now)
		if readable && !wellFormedDate(s) {
			t.Errorf("%q was read as %v", s, date)
		}
		if again, _ := ParseDate(date.Format(http.TimeFormat), now); readable && !again.Equal(date) {
			t.Errorf("%q is %v, and %v when written back", s, date, again)
		}
		conditional := http.Header{"If-Modified-Since": {s}}
		if !readable && NotModified(conditional, Validators{LastModified: httpDate(-time.Hour)}, now) {
			t.Errorf("If-Modified-Since: %q gave a 304", s)
		}
		age := initialAge(http.Header{"Age": {s}}, now, now, now)
		if age < 0 || age > Forever || age > 0 && !ageGrammar.MatchString(s) {
			t.Errorf("Age: %q was read as %v", s, age)
		}
	})
}

// FuzzSelection covers the fields that choose a variant, or a part of one.
func FuzzSelection(f *testing.F) {
	for _, seed := range []string{
		"bytes=0-1, 4-, -2", "bytes=99999999999999999999-", "gzip;q=0, *", "br;q=NaN", "de;q=0.50, EN", "en, de;x=0.5", "Foo, *", `W/"a", "b`,
	} {
		f.Add(seed, uint32(10))
	}
	f.Fuzz(func(t *testing.T, s string, size uint32) {
		spans, valid := Spans(s, int64(size))
		if valid && asciiOnly.MatchString(s) && !rangeGrammar.MatchString(s) || len(spans) > maxRanges || RangeStart(s) < 0 {
			t.Errorf("Range: %q was read as %v", s, spans)
		}
		var end int64
		for _, span := range spans {
			if span.Start < end || span.End <= span.Start || span.End > int64(size) {
				t.Errorf("Range: %q cuts %v from %d bytes", s, spans, size)
			}
			end = span.End
		}

		if _, usable := VaryFields(http.Header{"Vary": {s}}); usable && !varyGrammar.MatchString(s) {
			t.Errorf("Vary: %q was accepted", s)
		}
		codings := AcceptedCodings(http.Header{"Accept-Encoding": {s}})
		if again := AcceptedCodings(http.Header{"Accept-Encoding": {codings.String()}}); again != codings {
			t.Errorf("Accept-Encoding: %q is %v here and %v to the origin", s, codings, again)
		}
		if variant("Accept-Language", s) == variant("Accept-Language", "en, de;q=0.5") && !languageGrammar.MatchString(s) {
			t.Errorf("Accept-Language: %q shares a variant with a well-formed field", s)
		}
		for _, name := range []string{"Accept-Language", "Cookie", "X-Key"} {
			if variant(name, s) == variant(name) {
				t.Errorf("%s: %q shares a variant with no field at all", name, s)
			}
		}
		conditional := http.Header{"If-None-Match": {s}, "If-Range": {s}}
		if v := (Validators{ETag: `"a"`}); !strings.Contains(s, `"a"`) &&
			(NotModified(conditional, v, now) && !strings.Contains(s, "*") || RangeApplies(conditional, v, now) && s != "") {
			t.Errorf("%q matched another entity tag", s)
		}
	})
}

// FuzzNames covers what invalidation finds a reply by: its groups and its URL.
func FuzzNames(f *testing.F) {
	for _, seed := range []string{
		`"a", "b\"c";x=1`, `</a,b>; rev="invalidates", <c`, `group="/g"`, "HTTP://Example.com:80/%7e%2f?q#f", "[::1]:443", "@", `%"%`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		x := exchange(http.StatusOK, "Cache-Control: max-age=60", `Cache-Groups: "kept"`)
		for _, name := range []string{"Cache-Groups", "Surrogate-Key", "Cache-Tag", "Link"} {
			x.Header.Add(name, s)
		}
		d := ParseDirectives([]string{s})
		if groups := responseGroups(x.Request, x.Header, &d); !slices.Contains(groups, "kept") {
			t.Errorf("%q hides a group: %q", s, groups)
		}
		locator, err := ParseLocator(s)
		if err != nil {
			return
		}
		host := HostOf(locator)
		if host == "" || Locator("h", locator[len(host):]) != "h"+locator[len(host):] {
			t.Errorf("%q has the locator %q, which is not in normal form", s, locator)
		}
	})
}
