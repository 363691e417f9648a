package caddymodule

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"

	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/rules"
)

// replacedIn is the reach.ReplacedIn of every handler after a cache.
func replacedIn(r *http.Request) *[]rules.Head {
	if inside := insideCache(reach.Vars(r.Context())); inside != nil {
		return &inside.replaced
	}
	return nil
}

// addReplaced adds to an exchange the responses that its own has taken the place of.
func (n *neighbours) addReplaced(x *rules.Exchange, replaced []rules.Head, replacer *caddy.Replacer) {
	x.Replaced = slices.Clone(replaced)
	if !n.replacesStatus || len(replaced) > 0 {
		return
	}
	for _, prefix := range []string{reach.Known.ProxyPrefix, reach.Known.InterceptPrefix} {
		if code := reach.Status(replacer, prefix); code != 0 && code != x.Status {
			x.Replaced = append(x.Replaced, rules.Head{Status: code, Header: x.Header})
		}
	}
}
