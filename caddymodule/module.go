// Package caddymodule connects Corral to Caddy: directives, handlers, the app, the admin API and
// metrics. Its interface is the config; it exports nothing. It holds registration, config and adapters.
//
//   - The store, the flights and the counters belong to the process, and outlive any one config.
//   - A config is applied to them only once the one before it is gone, so a failed load changes nothing.
//   - A Caddyfile value and its JSON form go through the same check.
//   - A detached fetch shares nothing mutable with the client's request.
package caddymodule

import (
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/cli"
)

func init() {
	caddy.RegisterModule(new(app))
	caddy.RegisterModule(new(handler))
	caddy.RegisterModule(new(settingsHandler))
	caddy.RegisterModule(new(feed))
	caddy.RegisterModule(new(purgeHandler))
	caddy.RegisterModule(new(adminAPI))
	caddy.RegisterModule(new(batchWrites))
	caddy.OnExit(awaitBatchesAtExit)
	redis.SetLogger(redisLog{})
	caddycmd.RegisterCommand(cli.Command)
	httpcaddyfile.RegisterGlobalOption("corral", parseGlobalOption)

	// Before whatever could redirect, rewrite, challenge or answer a purge. It checks its clients itself.
	httpcaddyfile.RegisterHandlerDirective("cache_purge", parsePurge)
	httpcaddyfile.RegisterDirectiveOrder("cache_purge", httpcaddyfile.Before, "redir")

	// Before the cache, which comes next, so that a poll can be held.
	httpcaddyfile.RegisterHandlerDirective("cache_channel_feed", parseFeed)
	httpcaddyfile.RegisterDirectiveOrder("cache_channel_feed", httpcaddyfile.Before, "reverse_proxy")

	// Last before the origin, so that a hit never skips authentication or a blocking respond.
	httpcaddyfile.RegisterHandlerDirective("collapsed_forwarding", parseHandler)
	httpcaddyfile.RegisterDirectiveOrder("collapsed_forwarding", httpcaddyfile.Before, "reverse_proxy")

	for _, directive := range []string{"refresh_stale_window", "max_stale", "cache_channel"} {
		httpcaddyfile.RegisterHandlerDirective(directive, parseSettings)
		httpcaddyfile.RegisterDirectiveOrder(directive, httpcaddyfile.After, "root")
	}
}
