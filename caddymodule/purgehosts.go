package caddymodule

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/rules"
)

// privateSuffixes end the names that clusters and clouds give to their machines.
var privateSuffixes = []string{".local", ".internal", ".svc"}

// hostsOfRequest returns the hosts that a purge applies to where cache_purge lists none. No hosts means every host.
// Clients that purge by tag send the address at which they reach the cache, since Varnish ignores their Host.
func (p *purgeHandler) hostsOfRequest(r *http.Request, namesSite bool) ([]string, error) {
	host := p.ownHost(r)
	if host == "" {
		return nil, errors.New("the request has no Host; accepted: a Host header, or hosts in cache_purge")
	}
	name, _, err := net.SplitHostPort(host)
	hasPort := err == nil
	if !hasPort {
		name = strings.Trim(host, "[]")
	}
	sites := &p.app.sites
	// A block for loopback without a cache is no site, but serves the machine itself.
	isSite := sites.Caches(name) || sites.Names(name) && !isLoopback(name) || len(p.app.caches) == 0
	switch address := isMachineName(name); {
	case isSite:
	case !sites.AnyName && (address || !namesSite):
		return nil, fmt.Errorf("the Host %.100q is no site with a cache; accepted: a site's name as Host, or hosts in cache_purge", host)
	case address && !namesSite:
		return nil, nil
	}
	hosts := []string{host}
	if !namesSite && !hasPort {
		// Magento and varnish_purge leave the port out, and others give that of a listener for purges.
		for _, port := range sites.Ports(name) {
			hosts = append(hosts, host+":"+port)
		}
	}
	return hosts, nil
}

// ownHost leaves out the port of a listener that has no cache, since no page is stored under that.
func (p *purgeHandler) ownHost(r *http.Request) string {
	host := r.Host
	server, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); ok && p.app.recorders[server] == nil {
		host = strings.TrimSuffix(host, fmt.Sprint(":", local.Port))
	}
	return rules.NormalHost(host)
}

// isMachineName reports whether a host without a port is an IP address, or a name that no public site has.
func isMachineName(name string) bool {
	_, err := netip.ParseAddr(name)
	return err == nil || !strings.Contains(name, ".") ||
		slices.ContainsFunc(privateSuffixes, func(suffix string) bool { return strings.HasSuffix(name, suffix) })
}

func isLoopback(name string) bool {
	ip, _ := netip.ParseAddr(name)
	return name == "localhost" || ip.IsLoopback()
}
