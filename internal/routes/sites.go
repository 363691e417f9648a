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

	served map[string]bool         // the hosts of the blocks that have an application
	cached map[string][]cachedSite // by each of its hosts, or by anyHost
}

type cachedSite struct {
	server *caddyhttp.Server
	hosts  []string
}

const anyHost = ""

// Serves reports whether a site block that names the host has an application behind it.
func (s *Sites) Serves(host string) bool { return s.served[host] || s.served[wildcardOf(host)] }

// Caches reports whether a site block that names the host has a cache.
func (s *Sites) Caches(host string) bool { return len(s.naming(host)) > 0 }

// Aliases returns the other hosts of the cached blocks that name the host, without those that have a wildcard.
func (s *Sites) Aliases(host string) (aliases []string) {
	for _, site := range s.naming(host) {
		aliases = append(aliases, site.hosts...)
	}
	slices.Sort(aliases)
	return slices.DeleteFunc(slices.Compact(aliases), func(alias string) bool { return alias == host || isPattern(alias) })
}

// Ports returns those at which the host can be cached, other than 80 and 443. If the given server caches it, only
// its ports count.
func (s *Sites) Ports(host string, server *caddyhttp.Server) (ports []string) {
	sites := slices.Concat(s.naming(host), s.cached[anyHost])
	if slices.ContainsFunc(sites, func(site cachedSite) bool { return site.server == server }) {
		sites = []cachedSite{{server: server}}
	}
	for _, site := range sites {
		ports = append(ports, unusualPorts(site.server)...)
	}
	slices.Sort(ports)
	return slices.Compact(ports)
}

func unusualPorts(server *caddyhttp.Server) (ports []string) {
	for _, listen := range server.Listen {
		address, _ := caddy.ParseNetworkAddress(listen) // Caddy has checked it
		for port := max(address.StartPort, 1); port <= address.EndPort; port++ {
			if port != 80 && port != 443 {
				ports = append(ports, strconv.Itoa(int(port)))
			}
		}
	}
	return ports
}

func (s *Sites) naming(host string) []cachedSite {
	return slices.Concat(s.cached[host], s.cached[wildcardOf(host)])
}

func wildcardOf(host string) string {
	_, parent, _ := strings.Cut(host, ".")
	return "*." + parent
}

func (s *Sites) addApplication(at step) {
	hosts, _ := at.hosts()
	for _, host := range hosts {
		s.served[host] = true
	}
}

// addCache notes a cache's place. A page is also stored under a forwarded or rewritten Host.
func (s *Sites) addCache(at step, c *Cache) {
	hosts, complete := at.hosts()
	site := cachedSite{c.Server, hosts}
	for _, host := range hosts {
		s.cached[host] = append(s.cached[host], site)
	}
	if !complete {
		s.cached[anyHost] = append(s.cached[anyHost], site)
	}
	n := &c.Neighbours
	s.AnyName = s.AnyName || !complete || reach.TrustsProxies(c.Server) || len(n.Trusted) > 0 || n.changesHost || n.HasPlugins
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
