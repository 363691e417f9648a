package rules

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Unnameable stands, among the fields that a key is made from, for a value of the client's that is no field.
const Unnameable = "*"

// Told is what browser_ttl needs to know of the copy that a client is sent.
type Told struct {
	Subject
	Age       time.Duration
	Stale     bool
	ForGuests bool
}

// TellBrowser gives a response's header the lifetime that browser_ttl has for it, if it has one.
func (p *Policy) TellBrowser(header http.Header, sent *Told) {
	ttl := p.ruleFor(BrowserTTL, &sent.Subject)
	if ttl == Unset {
		return
	}
	private := sent.ForGuests || len(header["Set-Cookie"]) > 0 || !p.varyCoversKey(header)
	var members []string
	for member := range Members(header["Cache-Control"]) {
		name, _, _ := strings.Cut(strings.ToLower(member), "=")
		if name != "max-age" && name != "s-maxage" && (name != "public" || !private) {
			members = append(members, member)
		}
	}
	add := func(member string) {
		if !slices.ContainsFunc(members, func(given string) bool { return strings.EqualFold(given, member) }) {
			members = append(members, member)
		}
	}
	if private {
		add("private")
	}
	if ttl == 0 || sent.Stale {
		add("no-cache")
	} else {
		add("max-age=" + strconv.FormatInt(int64(min(max(sent.Age, 0)/time.Second+ttl/time.Second, Forever/time.Second)), 10))
	}
	header["Cache-Control"] = []string{strings.Join(members, ", ")}
	delete(header, "Expires")
	delete(header, "Pragma")
}

// varyCoversKey reports whether a cache downstream would keep apart all the clients that the key does.
func (p *Policy) varyCoversKey(header http.Header) bool {
	if len(p.KeyFields) == 0 {
		return true
	}
	vary, _ := VaryFields(header)
	return !slices.ContainsFunc(p.KeyFields, func(field string) bool { return !slices.Contains(vary, field) })
}
