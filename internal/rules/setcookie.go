package rules

import (
	"iter"
	"slices"
	"strings"
)

// balancerCookies are set by load balancers and CDNs on the way, so no page is built on them.
var balancerCookies = Globs{
	"AWSALB*", "AWSELB*", // Amazon
	"ARRAffinity*", "ApplicationGatewayAffinity*", "ASLBSA*", // Azure
	"GCLB", "GCILB", // Google
	"__cf_bm", "__cflb", "_cfuvid", // Cloudflare
	"BIGipServer*", "NSC_*", "SERVERID", "ROUTEID", "INGRESSCOOKIE", "DO-LB", "heroku-session-affinity",
	"lb", // Caddy's own lb_policy cookie
}

// applicationCookies yields the name and value of each cookie in Set-Cookie lines, but for those of balancers.
// Caddy's placeholders join the lines with commas, and so do some origins.
func applicationCookies(setCookie []string) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for _, line := range setCookie {
			for i, piece := range strings.Split(line, ",") {
				pair, _, _ := strings.Cut(piece, ";")
				name, value, named := strings.Cut(pair, "=")
				if i > 0 && !named {
					continue // the rest of an Expires date
				}
				if !balancerCookies.Match(trim(name)) && !yield(trim(name), trim(value)) {
					return
				}
			}
		}
	}
}

// PageCookie finds a cookie that a response sets and that its page shows signs of depending on: a token against
// cross-site requests, or any cookie where Vary names Cookie.
func PageCookie(setCookie, vary []string) (name string, found bool) {
	for cookie := range applicationCookies(setCookie) {
		if lower := strings.ToLower(cookie); strings.Contains(lower, "csrf") || strings.Contains(lower, "xsrf") {
			return cookie, true
		}
		if !found && slices.Contains(vary, "Cookie") {
			name, found = cookie, true
		}
	}
	return name, found
}

// changedBy reports whether a response gives one of the cookies another value than the request had. Its page may
// then be made for the new value, and would be stored under the old.
func (k *KeyedCookies) changedBy(setCookie, sent []string) bool {
	if !k.All && len(k.Names) == 0 {
		return false
	}
	for name, value := range applicationCookies(setCookie) {
		keyed := k.All || slices.ContainsFunc(k.Names, func(other string) bool { return strings.EqualFold(other, name) })
		if keyed && strings.Trim(value, `"`) != cookieValue(sent, name) {
			return true
		}
	}
	return false
}

// usesUp reports whether a response deletes a cookie that the request had, as one does that shows a flash message.
func usesUp(setCookie, sent []string) bool {
	for name, value := range applicationCookies(setCookie) {
		// PHP cannot send an empty value.
		if deletes := strings.Trim(value, `"`) == "" || value == "deleted"; deletes && cookieValue(sent, name) != "" {
			return true
		}
	}
	return false
}

// cookieValue reads a cookie as Caddy's placeholder does: the first of its name, in any case.
func cookieValue(lines []string, name string) string {
	for cookie := range eachCookie(lines) {
		if sent, value, _ := strings.Cut(cookie, "="); strings.EqualFold(sent, name) {
			return strings.Trim(value, `"`)
		}
	}
	return ""
}

// cookieForbids reports whether the cookies that a response sets keep it to its own client.
func (p *Policy) cookieForbids(x *Exchange, l *labels) bool {
	if len(l.setCookie) == 0 {
		return false
	}
	if p.RefuseSetCookie || l.stated == Unset || l.stated == 0 && !l.Public {
		return true
	}
	sent := x.Request.Header["Cookie"]
	_, depends := PageCookie(l.setCookie, l.vary)
	return !p.StripSetCookie && (depends || usesUp(l.setCookie, sent)) || p.KeyCookies.changedBy(l.setCookie, sent)
}
