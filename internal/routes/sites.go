package routes

import (
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/reach"
)

// Sites tells a site's name from other hosts by which Caddy can be reached. Its methods take a host without a port.
type Sites struct {
	// AnyName says that a cache may store pages under a host that no site block names.
	AnyName bool

	named  map[string]bool                // the hosts of the blocks that do more than purge
	cached map[string][]*caddyhttp.Server // the servers that cache each host, or anyHost
}

const anyHost = ""

// Names reports whether a site block names the host.
func (s *Sites) Names(host string) bool { return s.named[host] || s.named[wildcardOf(host)] }

// Caches reports whether a site block that names the host has a cache.
func (s *Sites) Caches(host string) bool {
	return len(s.cached[host])+len(s.cached[wildcardOf(host)]) > 0
}

// Ports returns those at which the host can be cached, other than 80 and 443.
func (s *Sites) Ports(host string) (ports []string) {
	for _, server := range slices.Concat(s.cached[host], s.cached[wildcardOf(host)], s.cached[anyHost]) {
		for _, listen := range server.Listen {
			address, err := caddy.ParseNetworkAddress(listen)
			if err == nil && !slices.Contains([]uint{0, 80, 443}, address.StartPort) {
				ports = append(ports, strconv.Itoa(int(address.StartPort)))
			}
		}
	}
	slices.Sort(ports)
	return slices.Compact(ports)
}

func wildcardOf(host string) string {
	_, parent, _ := strings.Cut(host, ".")
	return "*." + parent
}

// addHandler notes the site of a handler that is no cache.
func (s *Sites) addHandler(at step) {
	if name := caddy.GetModuleName(at.handler); name == "subroute" || name == purgeModule {
		return
	}
	hosts, _ := at.hosts()
	for _, host := range hosts {
		s.named[host] = true
	}
}

// addCache notes a cache's place. A page is also stored under a forwarded or rewritten Host.
func (s *Sites) addCache(at step, c *Cache) {
	hosts, complete := at.hosts()
	if !complete {
		hosts = append(hosts, anyHost)
	}
	for _, host := range hosts {
		if !slices.Contains(s.cached[host], c.Server) {
			s.cached[host] = append(s.cached[host], c.Server)
		}
	}
	s.AnyName = s.AnyName || !complete || reach.TrustsProxies(c.Server) || len(c.Neighbours.Trusted) > 0 || c.Neighbours.changesRequest
}

// hosts returns those that the matchers on the way to a step name, and whether no other host can reach it.
func (s step) hosts() (hosts []string, complete bool) {
	for _, route := range s.routes {
		sets := matcherSets(route)
		limited := len(sets) > 0
		for _, set := range sets {
			names := hostsIn(set)
			limited = limited && len(names) > 0 && !slices.ContainsFunc(names, isHostPattern)
			for _, name := range names {
				hosts = append(hosts, strings.ToLower(name))
			}
		}
		complete = complete || limited
	}
	return hosts, complete
}

func hostsIn(set caddyhttp.MatcherSet) []string {
	for _, matcher := range set {
		if hosts, isHost := matcher.(*caddyhttp.MatchHost); isHost {
			return *hosts
		}
	}
	return nil
}

// isHostPattern reports whether a name has a placeholder, or a wildcard other than its first label.
func isHostPattern(name string) bool { return isPattern(strings.TrimPrefix(name, "*.")) }
