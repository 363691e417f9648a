//go:build unix

package operating

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// runPrometheus returns a function that counts the series of a query, or gives -1 while it is not ready.
func runPrometheus(t *testing.T, site *rig.Site, rules string) (series func(query string) int) {
	address := "127.0.0.1:" + rig.FreePort(t)
	config := site.WriteFile("prometheus.yml", fmt.Sprintf(`{global: {scrape_interval: 1s, evaluation_interval: 1s}, rule_files: [%q],
  scrape_configs: [{job_name: caddy, static_configs: [{targets: [%q]}]}]}`, rules, site.AdminAddr()))
	server := exec.CommandContext(t.Context(), rig.Program(t, "prometheus"),
		"--config.file", config, "--storage.tsdb.path", site.Path("series"), "--web.listen-address", address, "--log.level", "error")
	server.Stderr = t.Output()
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Wait() }) // killed by its context
	client := site.HTTP1()
	return func(query string) int {
		response, err := client.PostForm("http://"+address+"/api/v1/query", url.Values{"query": {query}})
		if err != nil {
			return -1
		}
		defer func() { _ = response.Body.Close() }()
		var answer struct {
			Data struct{ Result []json.RawMessage }
		}
		if json.NewDecoder(response.Body).Decode(&answer) != nil || response.StatusCode != http.StatusOK {
			return -1
		}
		return len(answer.Data.Result)
	}
}

func TestDashboardAndAlertsWorkInPrometheus(t *testing.T) {
	rig.Program(t, "prometheus")
	config := fixture.DiskConfig(fixture.CacheWith("origin_limit 4", "cache_channel http://$ORIGIN2/feed"), "1MiB")
	site := rig.Run(t, config.WithCorral(config.Corral+"\nmax_memory 256KiB\n"+fixture.RedisOption(rig.StartRedis(t).URL(), fixture.PatientRedis)))
	site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply { return fixture.DiskReply(r.URL.Path, 50<<10) })
	site.Origin.Serve("/private", rig.Reply{CacheControl: "private"})
	site.Origin.Serve("/outage", fixture.Old, fixture.Dropped)
	for _, path := range []string{"/private", "/outage", "/outage"} {
		site.Get(path)
	}
	for i := range 30 {
		site.Get(fmt.Sprint("/", i))
		site.AwaitWritten()
	}
	fixture.StoreOld(site, 2*fixture.FailingKeys)
	site.Origin.Serve("*", rig.Reply{Status: 503})
	rig.Await(t, "an outage", func() bool {
		site.Flood(2*fixture.FailingKeys, func(i int) (rig.Request, string) { return rig.Ask(fixture.Nth(i)), "old" })
		return len(site.Stats().FailingOrigins) > 0
	})
	rig.WantContains(t, rig.Corral(t, site, "stats"), site.URL("(route 127.0.0.1:$PORT)"))
	rules, err := filepath.Abs("../../../monitoring/alerts.yml")
	if err != nil {
		t.Fatal(err)
	}
	series := runPrometheus(t, site, rules)
	rig.Await(t, "Prometheus to start", func() bool { return series("vector(1)") == 1 })
	rig.Await(t, "two scrapes", func() bool { return series("rate(caddy_corral_requests_total[5m])") > 0 })

	type dashboard struct {
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	text := rig.ReadFile(t, "../../../monitoring/grafana.json")
	queries := regexp.MustCompile(`caddy_corral_\w+(\{tier=.*?\})?`).FindAllString(text+rig.ReadFile(t, rules), -1)
	variables := strings.NewReplacer("$instance", ".*", "$__rate_interval", "5m")
	for _, panel := range rig.Decode[dashboard](t, text).Panels {
		for _, target := range panel.Targets {
			query := variables.Replace(target.Expr)
			if label := regexp.MustCompile(`{{(\w+)}}`).FindStringSubmatch(target.LegendFormat); label != nil {
				query = fmt.Sprintf(`(%s) unless on (%s) vector(1)`, query, label[1]) // drops series that lack the label
			}
			queries = append(queries, query)
		}
	}
	for _, query := range queries {
		if got := series(query); got <= 0 {
			t.Errorf("%s gave %d series", query, got)
		}
	}
	for _, alert := range []string{"CorralChannelDown", "CorralEvictingYoungCopies"} {
		rig.Await(t, alert, func() bool { return series(`ALERTS{alertname="`+alert+`"}`) == 1 })
	}
}

func TestAlertsFireOnlyForTrouble(t *testing.T) {
	output, err := exec.CommandContext(t.Context(), rig.Program(t, "promtool"), "test", "rules", "testdata/alerts_test.yml").CombinedOutput()
	if err != nil {
		t.Errorf("%v: %s", err, output)
	}
}
