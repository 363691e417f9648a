package observe

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/corral/corral/internal/observe/detect"
	"github.com/corral/corral/internal/rules"
)

// The names of inputs, as the report shows them.
const (
	cookiePrefix  = "cookie "
	headerPrefix  = "header "
	languageInput = "language"
	deviceInput   = "device"
)

const (
	maxShownName = 96
	maxShownURL  = 256
	// maxStrippedNames bounds the cookies that are known to need another cure.
	maxStrippedNames = 1024
)

// unusual finds what is not safe in both a Caddyfile and a glob.
var unusual = regexp.MustCompile(`[^A-Za-z0-9_.-]`)

// shownName turns a name from a client into a glob that matches it, and is plain text anywhere.
func shownName(name string) string {
	if len(name) > maxShownName {
		return shownName(name[:maxShownName]) + "*"
	}
	return strings.Clone(unusual.ReplaceAllLiteralString(name, "?"))
}

func cookieInput(cookie string) detect.Input {
	name, value, named := strings.Cut(strings.TrimSpace(cookie), "=")
	if !named || name == "" {
		// Such a cookie is a value without a name.
		name, value = "?", cookie
	}
	return detect.Input{Name: cookiePrefix + shownName(name), Value: value, Optional: true}
}

// inputsOf puts the cookies last, as there may be more of them than count.
func inputsOf(r *Request) []detect.Input {
	header := r.Facts.Header
	language, _, _ := strings.Cut(header.Get("Accept-Language"), ",")
	language, _, _ = strings.Cut(language, ";")
	device := "desktop"
	if agent := header.Get("User-Agent"); strings.Contains(agent, "Mobi") || strings.Contains(agent, "Android") {
		device = "phone"
	}
	inputs := []detect.Input{{Name: languageInput, Value: strings.ToLower(strings.TrimSpace(language))}, {Name: deviceInput, Value: device}}
	for _, name := range slices.Sorted(maps.Keys(header)) {
		if rules.IsCredential(name) && len(inputs) < detect.MaxInputs && !unusual.MatchString(name) && len(name) <= maxShownName {
			inputs = append(inputs, detect.Input{Name: headerPrefix + name, Value: header.Get(name), Optional: true})
		}
	}
	var tracking []detect.Input
	for _, line := range r.Cookies {
		for cookie := range strings.SplitSeq(line, ";") {
			switch cookie = strings.TrimSpace(cookie); {
			case cookie == "":
			case len(inputs) == detect.MaxInputs:
				return inputs
			case cookie[0] != '_' || strings.Contains(strings.ToLower(cookie), "sess"):
				inputs = append(inputs, cookieInput(cookie))
			case len(tracking) < detect.MaxInputs:
				tracking = append(tracking, cookieInput(cookie)) // those of analytics, mostly
			}
		}
	}
	return append(inputs, tracking[:min(len(tracking), detect.MaxInputs-len(inputs))]...)
}

// pathParameters finds such as ;jsessionid=1.
var pathParameters = regexp.MustCompile(`;[^/]*`)

// shownURL leaves out the values in a URL.
func shownURL(host, uri string) string {
	path, query, _ := strings.Cut(uri, "?")
	var names []string
	for pair := range strings.SplitSeq(query, "&") {
		// What ends in = may be a token in base64.
		if name, value, _ := strings.Cut(pair, "="); strings.Trim(value, "=") != "" {
			names = append(names, name+"=")
		}
	}
	url := host + pathParameters.ReplaceAllLiteralString(path, ";")
	if query != "" {
		url += "?" + strings.Join(names, "&")
	}
	return strings.Clone(url[:min(len(url), maxShownURL)])
}

// cures holds the cookies that strip_cookies names, which bypass_cookies therefore does not see.
type cures map[string]bool

func (c cures) note(r *Request, inputs []detect.Input) {
	filter := &r.Route.Policy.Cookies
	for _, in := range inputs {
		name, isCookie := strings.CutPrefix(in.Name, cookiePrefix)
		if isCookie && len(filter.Strip) > 0 && len(c) < maxStrippedNames && !filter.Bypasses([]string{name + "="}, rules.Globs{"*"}) {
			c[name] = true
		}
	}
}

// For returns lines for the block of collapsed_forwarding, with which the inputs no longer meet in one copy.
func (c cures) For(inputs []string) string {
	var lines, cookies []string
	block := func(name, line string) { lines = append(lines, name+" {\n\t"+line+"\n}") }
	for _, input := range inputs {
		cookie, isCookie := strings.CutPrefix(input, cookiePrefix)
		switch {
		case input == languageInput:
			block("key", "include {http.request.header.Accept-Language}")
		case input == deviceInput:
			block("key", "include {http.request.header.User-Agent}")
		case !isCookie:
			block("bypass", "header "+strings.TrimPrefix(input, headerPrefix)+" *")
		case cookie == "?":
			block("bypass", `header_regexp Cookie (^|;)\s*(=|[^=;\s]+(;|$))`)
		case c[cookie]:
			block("bypass", `header_regexp Cookie (^|;)\s*`+strings.NewReplacer(".", `\.`, "?", ".", "*", "[^=]*").Replace(cookie)+"=")
		default:
			cookies = append(cookies, cookie)
		}
	}
	if len(cookies) > 0 {
		lines = append(lines, "bypass_cookies "+strings.Join(cookies, " "))
	}
	return strings.Join(lines, "\n")
}
