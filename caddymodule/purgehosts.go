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

// hostsOfRequest returns the hosts that a purge applies to where cache_purge lists none. No hosts means every host.
// Clients that purge by tag send the address at which they reach the cache, since Varnish ignores their Host.
func (p *purgeHandler) hostsOfRequest(r *http.Request, namesSite bool) ([]string, error) {
	server, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	host := p.ownHost(r, server)
	if host == "" {
		return nil, errors.New("the request has no Host; accepted: a Host header, or hosts in cache_purge")
	}
	name, _, err := net.SplitHostPort(host)
	hasPort := err == nil
	if !hasPort {
		name = strings.Trim(host, "[]")
	}
	sites := &p.app.sites
	cached, isMachine := sites.Caches(name), isMachineName(name)
	isAddress := isMachine && !namesSite
	// Under a public name, a site without a cache is told the truth: nothing is stored.
	isNoSite := !cached && !sites.AnyName && (isMachine || !namesSite && !sites.Serves(name))
	switch {
	case isAddress && !cached && p.admitted.Every:
		return nil, nil
	case isNoSite:
		return nil, fmt.Errorf("the Host %.100q is no site with a cache; accepted: a site's name as Host, or hosts in cache_purge", host)
	}
	hosts := []string{host}
	if !hasPort {
		hosts = p.withPorts(name, server)
	}
	if isAddress {
		for _, alias := range sites.Aliases(name) {
			if p.admitted.Has(alias) {
				hosts = append(hosts, p.withPorts(alias, server)...)
			}
		}
	}
	return hosts, nil
}

// withPorts returns the hosts that a name's pages are stored under. Several clients leave the site's port out.
func (p *purgeHandler) withPorts(name string, server *caddyhttp.Server) []string {
	hosts := []string{rules.NormalHost(net.JoinHostPort(name, "80"))}
	for _, port := range p.app.sites.Ports(name, server) {
		hosts = append(hosts, net.JoinHostPort(name, port))
	}
	return hosts
}

// ownHost leaves out the port of a listener that has no cache, since no page is stored under that.
func (p *purgeHandler) ownHost(r *http.Request, server *caddyhttp.Server) string {
	host := r.Host
	if local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); ok && p.app.recorders[server] == nil {
		host = strings.TrimSuffix(host, fmt.Sprint(":", local.Port))
	}
	return rules.NormalHost(host)
}

// isMachineName reports whether a host without a port is an IP address, has no dot, or is a Kubernetes service.
func isMachineName(name string) bool {
	_, err := netip.ParseAddr(name)
	return err == nil || !strings.Contains(name, ".") ||
		slices.ContainsFunc([]string{".svc", ".cluster.local"}, func(suffix string) bool { return strings.HasSuffix(name, suffix) })
}
