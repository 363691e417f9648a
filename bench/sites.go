package main

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

func siteName(i int) string { return fmt.Sprintf("site%d.test", i) }

// manySites is JSON, as adapting such a Caddyfile would take most of the time. Each site has a map and a max_stale.
func manySites(l *lab, count int, cached bool) plan {
	cache := ""
	if cached {
		cache = `{"handle": [{"handler": "corral_settings", "max_stale": "1h"}]}, {"handle": [{"handler": "collapsed_forwarding"}]},`
	}
	sites := make([]string, count)
	for i := range sites {
		sites[i] = fmt.Sprintf(`{"match": [{"host": [%q]}], "terminal": true, "handle": [{"handler": "subroute", "routes": [
			{"handle": [{"handler": "map", "source": "{http.request.uri.path}", "destinations": ["{section}"], "defaults": ["all"]}]}, %s
			{"handle": [{"handler": "reverse_proxy", "upstreams": [{"dial": "$ORIGIN"}]}]}]}]}`, siteName(i), cache)
	}
	return plan{name: "Caddy", args: []string{l.caddy, "run", "--config", "config"}, config: fmt.Sprintf(`{
		"admin": {"listen": "$ADMIN", "config": {"persist": false}},
		"apps": {"http": {"servers": {"all": {"listen": ["$ADDRESS"], "automatic_https": {"disable": true}, "routes": [%s]}}}}}`,
		strings.Join(sites, ","))}
}

// measureManySites asks for the first site, which Caddy's own routing finds at once among any number.
func measureManySites(l *lab) error {
	for _, count := range []int{5, 200, 500, 5000} {
		for _, cached := range []bool{true, false} {
			began := time.Now()
			servers, err := l.start(manySites(l, count, cached))
			if err != nil {
				return err
			}
			s := servers[0]
			if err := missOnFirstSite(l, s, 1); err != nil {
				return err
			}
			load, loadCPU := time.Since(began), s.cpuSeconds()
			const misses = 8000
			if err := missOnFirstSite(l, s, misses); err != nil {
				return err
			}
			fmt.Printf("%d sites, cached %t: loads in %.2f s, with %.2f s of CPU; a miss takes %.0f µs of CPU\n",
				count, cached, load.Seconds(), loadCPU, (s.cpuSeconds()-loadCPU)/misses*1e6)
			l.stopAll()
		}
	}
	return nil
}

func missOnFirstSite(l *lab, s *server, count int) error {
	var clients errgroup.Group
	clients.SetLimit(2)
	for range count {
		clients.Go(func() error {
			_, _, err := send(l, http.MethodGet, s.url(fmt.Sprint(path("public", pageSize), runs.Add(1))), siteName(0), "")
			return err
		})
	}
	return clients.Wait()
}
