package routes

import (
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// hostBlindMatchers cannot tell one Host from another.
var hostBlindMatchers = []string{"method", "path", "path_regexp", "protocol", "remote_ip", "client_ip"}

// Admitted is the hosts with which a request is sure to reach a cache_purge. Its sender may purge each of them, so a
// purge that covers them all gives it no new power. The zero value has none.
type Admitted struct {
	Every bool
	hosts []string
}

// Has reports whether the host, which has no port, is admitted.
func (a Admitted) Has(host string) bool { return a.Every || slices.Contains(a.hosts, host) }

// addPurger admits nothing at a handler in a named route with several places, as each may have its own senders.
func (v *surveyor) addPurger(server *caddyhttp.Server, at step, earlier []step) {
	var admitted Admitted
	if _, again := v.Purgers[at.handler]; !again && !guardedInBlock(at, earlier) {
		admitted = admittedAt(server, at)
	}
	v.Purgers[at.handler] = admitted
}

func admittedAt(server *caddyhttp.Server, at step) Admitted {
	var choosing []string
	for _, route := range at.routes {
		choosing = append(choosing, choosingMatchers(route)...)
	}
	if slices.Equal(choosing, []string{"host"}) {
		hosts, _ := at.hosts()
		return Admitted{hosts: hosts}
	}
	if len(choosing) > 0 {
		return Admitted{}
	}
	// An earlier site block takes its own hosts, even if it is empty.
	for i := 0; &server.Routes[i] != at.routes[0]; i++ {
		if route := &server.Routes[i]; route.Terminal && len(choosingMatchers(route)) > 0 {
			return Admitted{}
		}
	}
	return Admitted{Every: true}
}

// choosingMatchers names those of a route's matchers that may go by the Host.
func choosingMatchers(route *caddyhttp.Route) (names []string) {
	for _, matcher := range slices.Concat(matcherSets(route)...) {
		if name := caddy.GetModuleName(matcher); !slices.Contains(hostBlindMatchers, name) {
			names = append(names, name)
		}
	}
	return names
}

// guardedInBlock reports whether an earlier step may answer or divert some hosts, and so keep them from a step.
func guardedInBlock(at step, earlier []step) bool {
	for _, other := range slices.Backward(earlier) {
		shared, _ := other.reaches(at)
		if shared == 0 && other.routes[0].Terminal {
			break
		}
		name := caddy.GetModuleName(other.handler)
		answers := isOrigin(other.handler) || isAuthentication(other.handler) || name == purgeModule || name == "subroute" || name == "rewrite"
		chooses := slices.ContainsFunc(other.routes[shared:], func(route *caddyhttp.Route) bool { return len(choosingMatchers(route)) > 0 })
		// The server that forward_auth asks is told the Host.
		if answers && chooses || name == "reverse_proxy" && isAuthentication(other.handler) {
			return true
		}
	}
	return false
}
