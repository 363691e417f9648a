package rules

import (
	"net/http"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

var now = time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)

func httpDate(fromNow time.Duration) string { return now.Add(fromNow).Format(http.TimeFormat) }

func headerOf(lines ...string) http.Header {
	header := make(http.Header)
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		header.Add(name, value)
	}
	return header
}

func exchange(code int, lines ...string) *Exchange {
	return &Exchange{
		Request: &Request{URL: "http://example.com/page", Header: make(http.Header)},
		Status:  code, Header: headerOf(lines...), Asked: now, Received: now,
	}
}

func variant(name string, lines ...string) string {
	return string(AppendVariant(nil, []string{name}, &Request{Header: http.Header{name: lines}}))
}

func TestTimeLeftOnArrival(t *testing.T) {
	const cc, cdn = "Cache-Control: ", "CDN-Cache-Control: "
	inAMinute, modified := "Expires: "+httpDate(time.Minute), "Last-Modified: "+httpDate(-1000*time.Second)
	for _, c := range []struct {
		seconds int64
		lines   []string
	}{
		{60, []string{cc + "MaX-aGe=060"}},
		{60, []string{cc + `max-age="60"`}},
		{1, []string{cc + `x="max-age=60, private", max-age=1`}},
		{1, []string{cc + "max-age=60", cc + "max-age=1"}},
		{5, []string{cc + "max-age=60, s-maxage=5"}},
		{1 << 31, []string{cc + "max-age=99999999999999999999"}},
		{0, []string{cc + "max-age=-1", modified}},
		{0, []string{cc + "max-age =60", modified}},
		{0, []string{cc + "max-age=60; private"}},
		{0, []string{cc + `max-age=60, x="a, no-store`}},
		{60, []string{cc + "max-age=60, no-store, must-understand"}},
		{60, []string{cc + `max-age=60, private="X-User"`}},
		{0, []string{cc + `max-age=60, private=""`}},
		{0, []string{cc + `max-age=60, no-cache="Vary"`}},

		{60, []string{inAMinute}},
		{0, []string{inAMinute, inAMinute}},
		{0, []string{"Expires: 0", modified}},
		{5, []string{"Expires: 0", cc + "max-age=5"}},
		{60, []string{inAMinute, "Date: soon"}},

		{50, []string{cc + "max-age=60", "Age: 10, 0"}},
		{60, []string{cc + "max-age=60", "Age: 0", "Age: 10"}},
		{60, []string{cc + "max-age=60", "Age: 10.0"}},
		{0, []string{cc + "max-age=60", "Age: 99999999999999999999"}},
		{60, []string{cc + "max-age=60", "Date: " + httpDate(-time.Second)}},
		{50, []string{cc + "max-age=60", "Date: " + httpDate(-10*time.Second)}},

		{60, []string{cdn + "max-age=60", cc + "no-store", "Expires: 0"}},
		{0, []string{cdn + "max-age=0", inAMinute}},
		{0, []string{cdn + `max-age="60"`, cc + "no-store"}},
		{5, []string{cdn + "max-age=60, &", cc + "max-age=5"}},
		{0, []string{cdn + "Private", cc + "max-age=5"}},
		{0, []string{cdn + "maxage=60", cc + "private", modified}},

		{0, []string{cc + "max-age=60", "Vary: Accept", "Vary: *"}},
		{0, []string{cc + "max-age=60", "Vary: Accept Cookie"}},
	} {
		if got := reachOf(new(Policy).Judge(exchange(http.StatusOK, c.lines...))).fresh; got != time.Duration(c.seconds)*time.Second {
			t.Errorf("%q: fresh for %v, want %d s", c.lines, got, c.seconds)
		}
	}
}

func TestUnreadableLifetimeSharesNothing(t *testing.T) {
	for _, line := range []string{"Cache-Control: max-age=x", "Cache-Control: s-maxage", "Expires: -1"} {
		v := new(Policy).Judge(exchange(http.StatusOK, line, "Cache-Control: public", "Set-Cookie: a=b", `Etag: "a"`))
		if v.Audience != LeaderOnly || v.Store {
			t.Errorf("%q: %+v", line, v)
		}
	}
}

func TestAuthorizedRepliesNeedLeave(t *testing.T) {
	for control, want := range map[string]bool{
		"public": true, "s-maxage=5": true, "must-revalidate": true,
		"proxy-revalidate": false, "public=0": false, "must-revalidate=0": false, "must-revalidate;": false,
	} {
		x := exchange(http.StatusOK, "Cache-Control: max-age=60, "+control)
		x.Request.Header, x.Request.Personal = headerOf("Authorization: Basic YTpi"), true
		if v := new(Policy).Judge(x); v.Store != want {
			t.Errorf("%q: stored is %v", control, v.Store)
		}
	}
}

func TestHeuristicStatuses(t *testing.T) {
	for code := 200; code < 600; code++ {
		var want time.Duration
		if slices.Contains([]int{200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501}, code) {
			want = 100 * time.Second
		}
		if got := reachOf(new(Policy).Judge(exchange(code, "Last-Modified: "+httpDate(-1000*time.Second)))).fresh; got != want {
			t.Errorf("%d: fresh for %v, want %v", code, got, want)
		}
	}
	if v := new(Policy).Judge(exchange(599, "Cache-Control: max-age=60, must-understand")); v.Store {
		t.Error("an unknown status was stored despite must-understand")
	}
}

func TestRefreshPattern(t *testing.T) {
	policy := Policy{Patterns: []Pattern{{Match: regexp.MustCompile(`^/page$`), Min: time.Minute, Percent: 50, Max: time.Hour}}}
	for modified, want := range map[string]time.Duration{
		httpDate(-10 * time.Second): 5 * time.Second, httpDate(-100 * time.Hour): time.Hour,
		httpDate(time.Hour): time.Minute, "never": time.Minute,
	} {
		if got := policy.Judge(exchange(http.StatusOK, "Last-Modified: "+modified)).Terms.Lifetime; got != want {
			t.Errorf("modified %s: lifetime %v, want %v", modified, got, want)
		}
	}
}

func TestParseDate(t *testing.T) {
	for s, want := range map[string]bool{
		"Sun, 06 Nov 1994 08:49:37 GMT": true, "SUN, 06 nov 1994 08:49:37 gMT": true,
		"Sunday, 06-Nov-94 08:49:37 GMT": true, "Sun Nov  6 08:49:37 1994": true, "Sun Nov 06 08:49:37 1994": true,
		"Sun, 06 Nov 1994 08:49:37 UTC": false, "Sun, 06 Nov 94 08:49:37 GMT": false, "Sun 06 Nov 1994 08:49:37 GMT": false,
		"Sun, 06 Nov 1994  8:49:37 GMT": false, "Sun, 06-Nov-1994 08:49:37 GMT": false, "ſun, 06 Nov 1994 08:49:37 GMT": false,
	} {
		if date, readable := ParseDate(s, now); readable != want || want && date.Unix() != 784111777 {
			t.Errorf("%q: %v, %v", s, date, readable)
		}
	}
	if date, _ := ParseDate("Monday, 01-Jan-76 00:00:00 GMT", now); date.Year() != 2076 {
		t.Errorf("a year fifty ahead was read as %d", date.Year())
	}
}

func TestVariants(t *testing.T) {
	for _, c := range []struct {
		name, a, b string
		same       bool
	}{
		{"Foo", "1,2", " 1 , 2", true},
		{"Foo", "1,2", "2,1", false},
		{"Foo", `"1,2"`, `"1, 2"`, false},
		{"Cookie", "a=1,2", "a=1, 2", false},
		{"Accept-Language", "en, de;q=0.5", "DE ; Q=0.50,en;q=1", true},
		{"Accept-Language", "en, de;q=0.5", "de, en;q=0.5", false},
		{"Accept-Language", "en, de;q=0.5", "en, de;x=0.5", false},
		{"Accept-Encoding", "gzip, deflate, br", "BR;q=0.1,x-gzip", true},
		{"Accept-Encoding", "identity", "*, gzip;q=0", true},
		{"Accept-Encoding", "gzip", "gzip, zstd", false},
	} {
		if same := variant(c.name, c.a) == variant(c.name, c.b); same != c.same {
			t.Errorf("%s: %q and %q share a variant: %v", c.name, c.a, c.b, same)
		}
	}
}

func TestFreshen(t *testing.T) {
	kept := []string{"Etag", "Content-Length", "Content-Encoding", "Content-Range", "Content-Md5", "Content-Digest"}
	stored, update := headerOf("Age: 9", "Date: old", "A: old", "B: old"), headerOf("B: new", "B: newer")
	want := headerOf("A: old", "B: new", "B: newer")
	for _, name := range kept {
		stored[name], update[name], want[name] = []string{"old"}, []string{"new"}, []string{"old"}
	}
	if Freshen(stored, update); !reflect.DeepEqual(stored, want) {
		t.Errorf("got %v, want %v", stored, want)
	}
}

func TestFieldsThatAreNeverStored(t *testing.T) {
	x := exchange(http.StatusOK, `Cache-Control: max-age=60, private="x-user"`, "Connection: x-hop", "X-Hop: 1", "Keep-Alive: 1",
		"X-User: 1", "X-Outer: 1", "Set-Cookie: a=b", "Set-Cookie2: a=b", "Proxy-Authenticate: Basic", "X-Kept: 1")
	x.Outer = []string{`no-cache="x-outer"`}
	own := LeaderFields(x.Header, new(Policy).Judge(x).Withheld)
	for name := range x.Header {
		if stored := own[name] == nil && !HopByHop(x.Header, name); stored != (name == "Cache-Control" || name == "X-Kept") {
			t.Errorf("%s: stored is %v", name, stored)
		}
	}
}

func TestSpans(t *testing.T) {
	for field, want := range map[string][]Span{
		"bytes=0-1, 8-": {{0, 2}, {8, 10}}, "BYTES=-99": {{0, 10}}, "bytes=2-99999999999999999999": {{2, 10}},
		"bytes=10-": {}, "bytes=-0": {},
		"bytes=": nil, "bytes=2-1": nil, "bytes=0-5,3-": nil, "lines=0-1": nil,
	} {
		if got, valid := Spans(field, 10); valid != (want != nil) || !slices.Equal(got, want) {
			t.Errorf("%q: %v, %v", field, got, valid)
		}
	}
}

func TestTermsOfAnEarlierReleaseAreNarrowed(t *testing.T) {
	for name, c := range map[string]struct {
		terms            Terms
		code             int
		lifetime, stated time.Duration
	}{
		"max-age":             {Terms{Lifetime: 9, Stated: 9}, 200, 9, 9},
		"public, max-age=0":   {Terms{StaleIfError: Unset}, 200, Unset, Unset},
		"public, no-cache":    {Terms{AlwaysRevalidate: true}, 200, Unset, Unset},
		"a guest's no-cache":  {Terms{AlwaysRevalidate: true, ByTagOnly: true}, 200, 0, Unset},
		"a guest's force_ttl": {Terms{Lifetime: 9}, 200, 9, Unset},
		"stale-if-error":      {Terms{StaleIfError: 9}, 200, 0, 0},
		"a channel":           {Terms{Channel: ChannelTerms{Named: true}}, 200, 0, 0},
		"a refusal":           {Terms{Lifetime: 9, Stated: 9}, 403, 9, Unset},
	} {
		if got := c.terms.Narrowed(c.code); got.Lifetime != c.lifetime || got.Stated != c.stated {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}
