package purgeproto

import (
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/corral/corral/internal/purge"
)

// Parts of the User-Agent of Drupal's purgers.
const (
	drupalAgent = "Drupal"
	// configurableAgent is in that of the purgers whose method, path and headers a site chooses.
	configurableAgent = "module for Drupal"
)

func (r Request) agentHas(text string) bool {
	return slices.ContainsFunc(r.Header["User-Agent"], func(line string) bool { return strings.Contains(line, text) })
}

func (r Request) hostIsIP() bool { return net.ParseIP((&url.URL{Host: r.Host}).Hostname()) != nil }

// drupalFlush reads the requests by which Drupal may mean the whole site, though they look like one URL.
// It returns nil for any other, and for one that states its purge method.
func (r Request) drupalFlush() []conditions {
	configurable := r.agentHas(configurableAgent)
	switch {
	case len(r.Header["X-Purge-Method"]) > 0:
	case r.Target == "/site" && r.agentHas(drupalAgent) && !configurable && (r.Method == "BAN" || r.hostIsIP()):
		// That is how varnish_purge's zero-configuration purger asks for everything. For a page it sends the site's Host.
		return []conditions{{}}
	case r.Target == "/" && r.Method == "PURGE" && configurable:
		// A purger of paths means the front page, and one of everything sends the same.
		return []conditions{{filter: purge.Filter{Targets: []string{"/"}}}, {soft: true}}
	}
	return nil
}
