package rules

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

// TTLSetting is one of the settings that give a lifetime.
type TTLSetting uint8

// The settings.
const (
	DefaultTTL TTLSetting = iota
	ForceTTL
	MaxTTL
	NegativeTTL
	BrowserTTL
)

// TTLSettingNames are their names in a config.
var TTLSettingNames = []string{"default_ttl", "force_ttl", "max_ttl", "negative_ttl", "browser_ttl"}

// TTLRule is a line of one of those settings, with its conditions.
type TTLRule struct {
	Setting  TTLSetting
	TTL      time.Duration
	Path     func(*http.Request) bool // nil for any
	Types    Globs                    // in lower case; none for any
	Statuses []int                    // none for those that the setting is for
}

// Subject is what a TTLRule's conditions are tested on.
type Subject struct {
	Paths       []bool // see Policy.MatchPaths
	Status      int
	ContentType string
}

// MatchPaths says for each of the TTLRules whether a request has its path.
func (p *Policy) MatchPaths(r *http.Request) (paths []bool) {
	for i := range p.TTLRules {
		if rule := &p.TTLRules[i]; rule.Path != nil && rule.Path(r) {
			if paths == nil {
				paths = make([]bool, len(p.TTLRules))
			}
			paths[i] = true
		}
	}
	return paths
}

// covers reports whether a setting is for a status, where its line names none.
func (s TTLSetting) covers(code int) bool {
	switch s {
	case DefaultTTL, ForceTTL:
		return contentStatus(code)
	case NegativeTTL:
		return slices.Contains(DefaultNegativeStatuses, code)
	default:
		return true
	}
}

// firstRule returns the first rule of a setting whose conditions hold, or nil.
func (p *Policy) firstRule(setting TTLSetting, s *Subject) *TTLRule {
	for i := range p.TTLRules {
		rule := &p.TTLRules[i]
		if rule.Setting == setting && (rule.Path == nil || s.Paths != nil && s.Paths[i]) &&
			(slices.Contains(rule.Statuses, s.Status) || len(rule.Statuses) == 0 && setting.covers(s.Status)) &&
			(len(rule.Types) == 0 || matchesType(rule.Types, s.ContentType)) {
			return rule
		}
	}
	return nil
}

// ruleFor returns the value of that rule, or Unset.
func (p *Policy) ruleFor(setting TTLSetting, s *Subject) time.Duration {
	if rule := p.firstRule(setting, s); rule != nil {
		return rule.TTL
	}
	return Unset
}

func matchesType(types Globs, contentType string) bool {
	mediaType, _, _ := strings.Cut(contentType, ";")
	// A glob's star stops at a slash.
	return slices.Contains(types, "*") || types.Match(strings.ToLower(trim(mediaType)))
}

// ttlFor returns the value of a setting for a response: a rule's, or else that of the line without conditions.
// It returns Unset without either. Only a rule gives 0.
func (p *Policy) ttlFor(setting TTLSetting, s *Subject) time.Duration {
	if setting == NegativeTTL && p.NegativeTTL > 0 && slices.Contains(p.NegativeStatuses, s.Status) {
		return p.NegativeTTL // its first line
	}
	if ttl := p.ruleFor(setting, s); ttl != Unset {
		return ttl
	}
	plain := [...]time.Duration{DefaultTTL: p.DefaultTTL, ForceTTL: p.ForceTTL, MaxTTL: p.MaxTTL, BrowserTTL: 0}[setting]
	if plain > 0 && setting.covers(s.Status) {
		return plain
	}
	return Unset
}

// AssignsByRule reports whether one of the TTLRules gives a response its lifetime.
func (p *Policy) AssignsByRule(s *Subject) bool {
	return p.ruleFor(DefaultTTL, s) > 0 || p.ruleFor(ForceTTL, s) > 0 || p.ruleFor(NegativeTTL, s) > 0
}
