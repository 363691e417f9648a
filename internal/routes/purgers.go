package routes

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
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

// admittedAt goes by the step's own matchers, and by whether an earlier step may have taken some hosts for itself.
func admittedAt(at step, earlier []step) Admitted {
	var byHost, byOthers int
	for _, route := range at.routes {
		for _, set := range matcherSets(route) {
			for _, matcher := range set {
				switch name := caddy.GetModuleName(matcher); {
				case name == "host":
					byHost++
				case !slices.Contains(hostBlindMatchers, name):
					byOthers++
				}
			}
		}
	}
	switch {
	case byOthers > 0 || byHost > 1:
		return Admitted{}
	case byHost == 0:
		return Admitted{Every: !slices.ContainsFunc(earlier, mentionsHost)}
	}
	hosts, _ := at.hosts()
	return Admitted{hosts: hosts}
}

func mentionsHost(s step) bool { return strings.Contains(strings.ToLower(s.conditions(0)), "host") }

// addPurger admits nothing at a handler in a named route with several places, as each may have its own senders.
func (v *surveyor) addPurger(at step, earlier []step) {
	var admitted Admitted
	if _, again := v.Purgers[at.handler]; !again {
		admitted = admittedAt(at, earlier)
	}
	v.Purgers[at.handler] = admitted
}
