package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// matcherRule is the rule for a repeatable line that takes the site's named matchers, or a block of matchers.
func matcherRule(site httpcaddyfile.Helper, name, example string, sets *caddyhttp.RawMatcherSets) rule {
	return rule{repeats: true, parse: func(d *caddyfile.Dispenser) error {
		parsed, err := parseMatchers(site.WithDispenser(d))
		if err != nil {
			return d.Errf("%[1]s: %[2]v; accepted: %[1]s @<name>..., or %[1]s { <matchers> }, such as %[1]s { %[3]s }", name, err, example)
		}
		*sets = append(*sets, parsed...)
		return nil
	}}
}

func parseMatchers(site httpcaddyfile.Helper) (sets caddyhttp.RawMatcherSets, err error) {
	d := site.Dispenser
	for d.NextArg() {
		named := strings.HasPrefix(d.Val(), "@") || strings.HasPrefix(d.Val(), "/")
		if !named && len(sets) > 0 {
			return nil, fmt.Errorf("bad value %q", d.Val())
		}
		d.Prev()
		if !named {
			break
		}
		matchers, _, err := site.MatcherToken()
		if err != nil {
			return nil, err
		}
		sets = append(sets, matchers)
	}
	if len(sets) > 0 {
		if d.NextBlock(d.Nesting()) {
			return nil, errors.New("a block after a name")
		}
		return sets, nil
	}
	matchers, err := caddyhttp.ParseCaddyfileNestedMatcherSet(d)
	if err == nil && len(matchers) == 0 {
		err = errors.New("no matcher")
	}
	return caddyhttp.RawMatcherSets{matchers}, err
}

// matchesAside matches with placeholders of its own, as a regexp or file matcher would overwrite the site's {re.1}.
func (s *site) matchesAside(sets caddyhttp.MatcherSets) (bool, error) {
	if !maySetPlaceholders(sets) {
		return sets.AnyMatchWithError(s.r)
	}
	aside := caddy.NewEmptyReplacer()
	aside.Map(s.replacer.Get)
	return sets.AnyMatchWithError(s.r.WithContext(context.WithValue(s.r.Context(), caddy.ReplacerCtxKey, aside)))
}

func maySetPlaceholders(sets caddyhttp.MatcherSets) bool {
	for _, set := range sets {
		for _, matcher := range set {
			switch matcher.(type) {
			case *caddyhttp.MatchPath, *caddyhttp.MatchHost, *caddyhttp.MatchMethod, *caddyhttp.MatchHeader, *caddyhttp.MatchQuery:
			default:
				return true
			}
		}
	}
	return false
}

func loadMatchers(ctx caddy.Context, name string, raw caddyhttp.RawMatcherSets) (caddyhttp.MatcherSets, error) {
	if len(raw) == 0 {
		return nil, nil
	}
	for _, set := range raw {
		if len(set) == 0 {
			return nil, fmt.Errorf(`%s: an empty matcher set; accepted: sets such as {"path": ["/admin/*"]}`, name)
		}
	}
	route := caddyhttp.Route{MatcherSetsRaw: raw}
	if err := route.ProvisionMatchers(ctx); err != nil {
		return nil, fmt.Errorf("%s: %w; accepted: Caddy's request matchers", name, err)
	}
	return route.MatcherSets, nil
}
