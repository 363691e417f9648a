package caddymodule

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/channel"
	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/loglimit"
	"github.com/corral/corral/internal/metrics"
	"github.com/corral/corral/internal/observe"
	"github.com/corral/corral/internal/poll"
	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/send"
	"github.com/corral/corral/internal/store/disk"
)

// app holds what all cache handlers share. It need not appear in the config.
type app struct {
	// The memory for stored bodies, headers and indexes together. Default: 256MiB.
	MaxMemory size `json:"max_memory,omitempty"`

	// The largest body held in memory. A larger one is spooled to a file. Default: 32MiB.
	MaxObjectSize size `json:"max_object_size,omitempty"`

	// The disk space for all spool files together. Default: 4GiB.
	MaxSpool size `json:"max_spool,omitempty"`

	// How many cache channels may be followed at once. Default: 64.
	MaxChannels number `json:"max_channels,omitempty"`

	// A tier below memory, which also survives a restart. Default: none.
	Disk *diskConfig `json:"disk,omitempty"`

	// Makes this node one of a fleet (cluster) that shares fetches, stored responses and purges. Default: none.
	Redis *redisConfig `json:"redis,omitempty"`

	ctx          caddy.Context
	repeats      loglimit.Limiter // for what requests and tiers log
	log          *zap.Logger
	events       *caddyevents.App
	limits       cache.Limits
	maxChannels  int
	diskSize     int64
	fleetOptions fleet.Options
	broken       reach.Set // on this Caddy
	shared       *shared
	caches       []*handler
	warnings     []warning                         // of values, for the survey to log
	routeLabels  atomic.Pointer[map[string]string] // by the ID of each cache without a name
	recorders    map[*caddyhttp.Server]*recorder
	publishers   map[string]*channel.Publisher
	stopping     context.Context
	stop         context.CancelFunc

	// Set by ensureStarted.
	startOnce      sync.Once
	startErr       error
	poolKeys       []string // to release at Cleanup
	disk           *disk.Store
	fleet          *fleet.Fleet
	observer       *observe.Observer // nil unless a route observes
	shapes         []rules.QueryShape
	sites          routes.Sites
	pollTransports poll.Transports
	pinned         []channel.Source
}

type diskConfig struct {
	// Made if it does not exist. Only one Caddy may use it. Required.
	Directory string `json:"directory"`
	// The disk space for bodies and their index. Required.
	Size size `json:"size"`
}

// CaddyModule implements caddy.Module.
func (*app) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "corral", New: func() caddy.Module { return new(app) }}
}

func loadApp(ctx caddy.Context) (*app, error) {
	loaded, err := ctx.App("corral")
	if err != nil {
		return nil, err
	}
	a, ok := loaded.(*app)
	if !ok {
		return nil, errors.New("another module has taken the name corral")
	}
	return a, nil
}

func (a *app) resolve() error {
	var c checker
	a.limits = cache.Limits{
		MaxMemory:     c.size("max_memory", a.MaxMemory, 1<<10, 256<<20),
		MaxObjectSize: c.size("max_object_size", a.MaxObjectSize, 1, 32<<20),
		MaxSpool:      c.size("max_spool", a.MaxSpool, 0, 4<<30),
	}
	a.maxChannels = c.count("max_channels", a.MaxChannels, 0, 100_000, 64)
	if a.Disk != nil {
		a.diskSize = c.size("disk", a.Disk.Size, 64<<10, 0)
		if a.Disk.Directory == "" || a.Disk.Size == "" {
			c.fail("disk: a field is missing; accepted: a directory and a size, such as /var/cache/corral and 10GiB")
		}
	}
	if a.Redis != nil {
		a.fleetOptions = a.Redis.resolve(&c, a.log != nil)
	}
	a.warnings = c.warnings
	return c.err
}

// Provision implements caddy.Provisioner.
func (a *app) Provision(ctx caddy.Context) (err error) {
	a.ctx, a.log = ctx, ctx.Logger()
	if err := a.resolve(); err != nil {
		return err
	}
	a.publishers = map[string]*channel.Publisher{}
	a.pollTransports = poll.Transports{}
	a.recorders = map[*caddyhttp.Server]*recorder{}
	a.stopping, a.stop = context.WithCancel(context.Background())
	if err := a.subscribeToStopping(ctx); err != nil {
		return err
	}
	a.broken = reach.Broken(ctx)
	if a.shared, err = acquireShared(a); err != nil {
		return err
	}
	return ctx.GetMetricsRegistry().Register(metrics.Collector{Stats: a.stats, Channels: a.shared.channels.Report})
}

// prepareServer hooks into the server that is being provisioned, once however many caches it has.
func (a *app) prepareServer(ctx caddy.Context) {
	if server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok && a.recorders[server] == nil {
		a.recorders[server] = &recorder{app: a}
		a.recorders[server].install(server)
		send.ExposeSockets(server)
	}
}

func parseGlobalOption(d *caddyfile.Dispenser, existing any) (any, error) {
	if existing != nil {
		d.Next()
		return nil, d.Err("corral is given twice; accepted: one corral block")
	}
	parsed := new(app)
	if err := parsed.UnmarshalCaddyfile(d); err != nil {
		return nil, err
	}
	return httpcaddyfile.App{Name: "corral", Value: caddyconfig.JSON(parsed, nil)}, nil
}

// UnmarshalCaddyfile reads the global option:
//
//	corral {
//		max_memory <size>
//		max_object_size <size>
//		max_spool <size>
//		max_channels <n>
//		disk <directory> <size>
//		redis <URL> { ... }
//	}
func (a *app) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if d.NextArg() {
		return d.Errf("corral: bad value %q; accepted: a block, such as corral { max_memory 1GiB }", d.Val())
	}
	return grammar{
		"max_memory":      one(sizeForm, &a.MaxMemory),
		"max_object_size": one(sizeForm, &a.MaxObjectSize),
		"max_spool":       one(sizeForm, &a.MaxSpool),
		"max_channels":    one("<n>", &a.MaxChannels),
		"redis": {parse: func(d *caddyfile.Dispenser) error {
			a.Redis = new(redisConfig)
			return a.Redis.parse(d, a.resolve)
		}},
		"disk": {form: "<directory> " + sizeForm, least: 2, most: 2, set: func(args []string) {
			a.Disk = &diskConfig{Directory: args[0], Size: size(args[1])}
		}},
	}.parseBlock(d, a.resolve)
}

var (
	_ caddy.App             = (*app)(nil)
	_ caddy.Provisioner     = (*app)(nil)
	_ caddy.CleanerUpper    = (*app)(nil)
	_ caddyfile.Unmarshaler = (*app)(nil)
)
