package caddymodule

import (
	"cmp"
	"context"
	"net"
	"reflect"
	"regexp"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/fleet"
)

// redisConfig is the JSON form of redis. Its URL, addresses and password take {env.*} and {file.*}.
type redisConfig struct {
	// redis://[user:password@]host[:port][/database], or rediss:// for TLS. Required.
	URL string `json:"url"`

	// Begins every key. Fleets that share a Redis need one each. Default: "corral".
	Prefix string `json:"prefix,omitempty"`

	// Whether the URL names a node of a Redis Cluster. Default: false.
	Cluster bool `json:"cluster,omitempty"`

	// The name of the master, if the URL names a Sentinel. Default: none.
	Sentinel string `json:"sentinel,omitempty"`

	// The Sentinels' own password. Default: none.
	SentinelPassword string `json:"sentinel_password,omitempty"`

	// Further cluster nodes or Sentinels, as host:port. Default: none.
	Addresses []string `json:"addresses,omitempty"`

	// How long a request waits for Redis before the node works alone. Default: 70ms.
	Timeout duration `json:"timeout,omitempty"`

	// The largest body that goes through Redis. Default: 8MiB.
	MaxObjectSize size `json:"max_object_size,omitempty"`
}

// keyPrefix has no character that means anything to SCAN or to a cluster.
var keyPrefix = regexp.MustCompile(`^[A-Za-z0-9._:/-]{1,64}$`)

// parse reads:
//
//	redis <URL> {
//		prefix <text>
//		cluster [<address>...]
//		sentinel <master> [<address>...]
//		sentinel_password <text>
//		timeout <duration>
//		max_object_size <size>
//	}
func (config *redisConfig) parse(d *caddyfile.Dispenser, check func() error) error {
	if !d.AllArgs(&config.URL) {
		return d.Err("redis: wrong arguments; accepted: redis <URL>, such as redis://localhost:6379")
	}
	if err := check(); err != nil {
		return d.WrapErr(err)
	}
	return grammar{
		"prefix":  one("<text>", &config.Prefix),
		"cluster": {form: "[<address>...]", most: -1, set: func(args []string) { config.Cluster, config.Addresses = true, args }},
		"sentinel": {form: "<master> [<address>...]", least: 1, most: -1, set: func(args []string) {
			config.Sentinel, config.Addresses = args[0], args[1:]
		}},
		"sentinel_password": one("<text>", &config.SentinelPassword),
		"timeout":           one("<duration>", &config.Timeout),
		"max_object_size":   one(sizeForm, &config.MaxObjectSize),
	}.parseBlock(d, check)
}

// resolve leaves placeholders alone unless told to fill them, since a Caddyfile may be adapted where they are unset.
func (config *redisConfig) resolve(c *checker, fill bool) fleet.Options {
	o := fleet.Options{
		Prefix:        cmp.Or(config.Prefix, "corral"),
		Timeout:       c.positiveDuration("redis timeout", config.Timeout, 70*time.Millisecond),
		MaxObjectSize: c.size("redis max_object_size", config.MaxObjectSize, 1, 8<<20),
	}
	if !keyPrefix.MatchString(o.Prefix) {
		c.reject("redis prefix", o.Prefix, "up to 64 letters, digits and . _ : / -")
	}
	if config.Cluster && config.Sentinel != "" || !config.Cluster && config.Sentinel == "" && len(config.Addresses) > 0 {
		c.fail("redis: bad combination; accepted: cluster or sentinel, and further addresses only with one of them")
	}
	replacer := caddy.NewReplacer()
	for _, address := range config.Addresses {
		filled := replacer.ReplaceKnown(address, "")
		if strings.Contains(filled, "@") {
			c.fail("redis address: it has a user or a password, which belong in the URL; accepted: host:port")
		} else if _, _, err := net.SplitHostPort(filled); err != nil && (fill || !placeholder.MatchString(address)) {
			c.reject("redis address", address, "host:port")
		}
		o.Redis.Addrs = append(o.Redis.Addrs, filled)
	}
	if !fill && placeholder.MatchString(config.URL) {
		return o
	}
	location := replacer.ReplaceKnown(config.URL, "")
	server, err := redis.ParseURL(location)
	// What comes before a # in a password could pass for a port, and so be dialled and logged.
	if err != nil || strings.Contains(location, "#") || server.Network != "tcp" || config.Cluster && server.DB != 0 {
		// Neither the URL nor the parser's error is shown, as they may hold the password.
		c.fail("redis: bad URL; accepted: redis://[user:password@]host[:port][/database] or rediss://..., " +
			"with the password percent-escaped, and no database in a cluster")
		return o
	}
	if server.TLSConfig != nil && (config.Cluster || config.Sentinel != "") {
		server.TLSConfig.ServerName = "" // each server is checked by its own name
	}
	o.Redis = redis.UniversalOptions{
		Addrs: append(o.Redis.Addrs, server.Addr), Username: server.Username, Password: server.Password, DB: server.DB,
		TLSConfig: server.TLSConfig, IsClusterMode: config.Cluster,
		MasterName: config.Sentinel, SentinelPassword: replacer.ReplaceKnown(config.SentinelPassword, ""),
	}
	copyURLOptions(c, server, &o.Redis)
	for _, needed := range []string{"context_timeout_enabled=false", "context_timeout_enabled=0"} {
		if _, query, _ := strings.Cut(location, "?"); strings.Contains(query, needed) {
			c.fail("redis: the URL has %s; accepted: a URL without it, as every call must end in time", needed)
		}
	}
	return o
}

// copyURLOptions goes by the fields' names, so that an option which go-redis adds is never dropped in silence.
func copyURLOptions(c *checker, from *redis.Options, to *redis.UniversalOptions) {
	target := reflect.ValueOf(to).Elem()
	for field, value := range reflect.ValueOf(from).Elem().Fields() {
		switch same := target.FieldByName(field.Name); {
		case !field.IsExported(), value.IsZero(), field.Name == "Network", field.Name == "Addr":
		case same.IsValid() && same.Type() == field.Type:
			same.Set(value)
		default:
			c.fail("redis: the URL sets %s, which Corral cannot use; accepted: a URL without it", field.Name)
		}
	}
}

var placeholder = regexp.MustCompile(`\{[^{}]+\}`)

// redisLog takes go-redis's own lines, which would otherwise go to standard error at every attempt to connect.
type redisLog struct{}

func (redisLog) Printf(_ context.Context, format string, args ...any) {
	caddy.Log().Named("redis").Sugar().Debugf(format, args...)
}
