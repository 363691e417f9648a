package caddymodule

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/rules"
)

const negativeTTL = "negative_ttl"

// ttlRule is a lifetime for the responses that meet all of its conditions.
type ttlRule struct {
	// One of default_ttl, force_ttl, max_ttl, negative_ttl and browser_ttl. Required.
	Setting string `json:"setting"`
	// Its value. Required.
	TTL duration `json:"ttl"`
	// As in Caddy's path matcher. Default: any.
	Path []string `json:"path,omitempty"`
	// Globs for the media type, such as image/*. Default: any.
	ContentType []string `json:"content_type,omitempty"`
	// Default: the statuses that the setting is for.
	Status []number `json:"status,omitempty"`
}

func (r *ttlRule) resolve(c *checker) rules.TTLRule {
	setting := slices.Index(rules.TTLSettingNames, r.Setting)
	if setting < 0 {
		c.reject("ttl_rules setting", r.Setting, strings.Join(rules.TTLSettingNames, ", "))
		return rules.TTLRule{}
	}
	if r.TTL == "" {
		c.fail(`ttl_rules: no ttl; accepted: such as {"setting": "default_ttl", "ttl": "1d", "path": ["/static/*"]}`)
	}
	rule := rules.TTLRule{Setting: rules.TTLSetting(setting), TTL: c.duration(r.Setting, r.TTL, 0), Statuses: c.statuses(r.Setting, r.Status)}
	for _, glob := range r.ContentType {
		if glob != "*" && strings.Count(glob, "/") != 1 || strings.Contains(glob, ";") {
			c.reject(r.Setting+" content_type", glob, "a media type without parameters, such as text/html or image/*")
		}
		rule.Types = append(rule.Types, strings.ToLower(glob))
	}
	c.globs(r.Setting+" content_type", rule.Types)
	for _, path := range r.Path {
		if _, query, _ := strings.Cut(path, "?"); path == "" || !strings.ContainsAny(path[:1], "/*{") || strings.Contains(query, "=") {
			c.reject(r.Setting+" path", path, "a path that begins with / or * and has no query, such as /static/* or *.css")
		}
	}
	for i, code := range rule.Statuses {
		if rules.AnswersConditions(code) {
			c.reject(r.Setting+" status", string(r.Status[i]), "a status that can be stored, which 206, 304, 412 and 416 cannot")
		}
	}
	if len(r.Path) > 0 {
		paths := caddyhttp.MatchPath(slices.Clone(r.Path))
		c.include(r.Setting+" path", paths.Provision(caddy.Context{}))
		rule.Path = func(r *http.Request) bool {
			matches, _ := paths.MatchWithError(r) // it has no errors
			return matches
		}
	}
	if rule.Setting == rules.MaxTTL && rule.TTL == 0 {
		c.warnOfZeroMaxTTL()
	}
	return rule
}

func (c *checker) warnOfZeroMaxTTL() {
	c.warn("max_ttl 0 sets no limit, and does not turn the cache off", "to cache nothing there, use bypass; for the shortest lifetime, `max_ttl 1s`")
}

// ttlLine is the rule for a line that may have a block of conditions.
func (h *handlerConfig) ttlLine(setting string, plain *duration) rule {
	return rule{repeats: true, parse: func(d *caddyfile.Dispenser) error {
		args := d.RemainingArgs()
		if len(args) != 1 || args[0] == "" {
			return d.Errf("%[1]s: wrong arguments; accepted: %[1]s <duration> { path <path>...; content_type <glob>...; status <code>... }", setting)
		}
		h.TTLRules = append(h.TTLRules, ttlRule{Setting: setting, TTL: duration(args[0])})
		last := len(h.TTLRules) - 1
		line := &h.TTLRules[last]
		given, err := grammar{
			"path":         list("<path>...", &line.Path),
			"content_type": list("<glob>...", &line.ContentType),
			"status": {form: "<code>...", least: 1, most: -1, repeats: true, set: func(args []string) {
				line.Status = append(line.Status, statuses(args)...)
			}},
		}.parseLines(d, h.check)
		switch {
		case err != nil || len(given) > 0:
			return err
		case *plain != "":
			return d.Errf("%s is given twice; accepted: once in a block, and further lines with conditions", setting)
		}
		*plain, h.TTLRules = line.TTL, h.TTLRules[:last]
		return nil
	}}
}

func (h *handlerConfig) addNegativeTTL(args []string) {
	if h.NegativeTTL == "" {
		h.NegativeTTL, h.NegativeTTLStatuses = duration(args[0]), statuses(args[1:])
		return
	}
	h.TTLRules = append(h.TTLRules, ttlRule{Setting: negativeTTL, TTL: duration(args[0]), Status: statuses(args[1:])})
}

// ttlRules ends with the lines that the policy's own fields cannot hold, as 0 means none there.
func (h *handlerConfig) ttlRules(c *checker) (all []rules.TTLRule) {
	if c.duration(negativeTTL, h.NegativeTTL, rules.Unset) == 0 && slices.ContainsFunc(h.TTLRules, isNegativeTTL) {
		all = append(all, rules.TTLRule{Setting: rules.NegativeTTL, Statuses: c.statuses(negativeTTL, h.NegativeTTLStatuses)})
	}
	for i := range h.TTLRules {
		all = append(all, h.TTLRules[i].resolve(c))
	}
	if h.BrowserTTL != "" {
		all = append(all, rules.TTLRule{Setting: rules.BrowserTTL, TTL: c.duration("browser_ttl", h.BrowserTTL, 0)})
	}
	return all
}

func isNegativeTTL(r ttlRule) bool { return r.Setting == negativeTTL }
