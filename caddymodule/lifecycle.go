package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/feedlog"
	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/store/disk"
)

// ensureStarted does what Provision must not: the config is not whole by then, and caddy validate provisions one
// beside a running Caddy. Apps start in no fixed order, so the first request may get here before Start.
func (a *app) ensureStarted() error {
	a.startOnce.Do(func() {
		survey(a, a.log)
		a.checkSpoolFolder()
		a.startErr = errors.Join(a.openDisk(), a.openFleet(), a.openFeedLogs(), a.openObserver())
		if a.startErr == nil {
			a.shared.register(a)
		}
	})
	return a.startErr
}

// Start implements caddy.App.
func (a *app) Start() error {
	err := a.ensureStarted()
	// So that a node which says that it has started is in its fleet, if it can be. No request waits for this.
	if err == nil && a.fleet != nil && a.shared.isActive(a) {
		a.fleet.AwaitFirstTry(time.Second)
	}
	return err
}

// Stop implements caddy.App. The work is Cleanup's, which also follows a failed load.
func (*app) Stop() error { return nil }

// Cleanup implements caddy.CleanerUpper.
func (a *app) Cleanup() error {
	a.startOnce.Do(func() {
		a.startErr = errors.New("this config was never started")
		if validated(a.ctx) {
			survey(a, terminalLog.Named("corral"))
		}
	})
	if a.shared == nil {
		return nil
	}
	a.stop()
	err := a.shared.release(a)
	for _, key := range a.poolKeys {
		_, closeErr := pool.Delete(key)
		err = errors.Join(err, closeErr)
	}
	return err
}

// terminalLog is Caddy's log before any config sends it elsewhere, where caddy validate's user would not look.
var terminalLog = caddy.Log()

// validated reports whether caddy validate has found a config sound. That is the only time at which it lets a
// module see the config whole, and this text is all that tells it from a failed load.
func validated(ctx caddy.Context) bool {
	return ctx.Context != nil && ctx.Err() != nil && context.Cause(ctx).Error() == "validation complete"
}

// Handle implements caddyevents.Handler. It learns of the shutdown before the HTTP server waits for held polls.
func (a *app) Handle(context.Context, caddy.Event) error {
	a.stop()
	return nil
}

func (a *app) subscribeToStopping(ctx caddy.Context) error {
	loaded, err := ctx.App("events")
	if err != nil {
		return err
	}
	a.events, _ = loaded.(*caddyevents.App)
	return a.events.On("stopping", a)
}

func (a *app) emitChannelState(c report.Channel) {
	if c.State == report.ChannelConnected {
		a.log.Info("channel connected", zap.String("feed", c.URL))
		a.events.Emit(a.ctx, "channel_connected", map[string]any{"url": c.URL})
		return
	}
	a.log.Warn("channel dropped, so it extends nothing", zap.String("feed", c.URL), zap.String("error", c.LastError))
	a.events.Emit(a.ctx, "channel_dropped", map[string]any{"url": c.URL, "error": c.LastError})
}

type pooled[T io.Closer] struct{ value T }

func (p pooled[T]) Destruct() error { return p.value.Close() }

// openPooled opens something that the next config may take over, or takes it over from the one before.
func openPooled[T io.Closer](a *app, key string, open func() (T, error)) (T, error) {
	loaded, _, err := pool.LoadOrNew(key, func() (caddy.Destructor, error) {
		value, err := open()
		return pooled[T]{value}, err
	})
	if err == nil {
		a.poolKeys = append(a.poolKeys, key)
	}
	held, _ := loaded.(pooled[T])
	return held.value, err
}

// checkSpoolFolder says at the start what would otherwise show only at the first large body.
func (a *app) checkSpoolFolder() {
	if a.limits.MaxSpool == 0 {
		return
	}
	file, err := os.CreateTemp("", "corral-spool-")
	if err != nil {
		a.log.Warn("cannot write temporary files, so large bodies are not stored or shared with newcomers", zap.Error(err),
			zap.String("cure", "set TMPDIR in Caddy's environment to a folder that it may write, such as a volume"))
		return
	}
	_ = file.Close()
	_ = os.Remove(file.Name())
}

// openDisk fails the load only where going on would mislead. A directory that cannot be written may be an outage.
func (a *app) openDisk() error {
	if a.Disk == nil {
		return nil
	}
	dir, err := filepath.Abs(caddy.NewReplacer().ReplaceKnown(a.Disk.Directory, ""))
	if err == nil {
		a.disk, err = openPooled(a, "disk "+dir, func() (*disk.Store, error) { return disk.Open(dir, a.diskSize, a.log) })
	}
	switch {
	case errors.Is(err, boltfile.ErrLocked):
		return fmt.Errorf("disk: %w; give each Caddy a directory of its own", err)
	case errors.Is(err, boltfile.ErrNewer):
		return fmt.Errorf("disk: %w; upgrade Corral, or use another directory", err)
	case err != nil:
		a.log.Error("cannot use the disk tier, so only memory serves until the next reload", zap.String("directory", dir), zap.Error(err))
	}
	return nil
}

// openFleet connects to nothing yet. The disk is in the key because it records how far the purges have been read.
func (a *app) openFleet() error {
	if a.Redis == nil {
		return nil
	}
	o := a.fleetOptions
	key := routes.Digest(fmt.Sprint(*a.Redis, o.Redis.Addrs, o.Redis.Username, o.Redis.Password, o.Redis.DB, o.Redis.SentinelPassword))
	var err error
	a.fleet, err = openPooled(a, fmt.Sprintf("redis %s %p", key, a.disk), func() (*fleet.Fleet, error) { return fleet.New(o), nil })
	return err
}

func (a *app) openFeedLogs() error {
	for name, publisher := range a.publishers {
		publisher.Stopping, publisher.Subscribers = a.stopping.Done(), &a.shared.channels
		if a.fleet != nil {
			publisher.Log = a.fleet.FeedLog(name)
			continue
		}
		path := filepath.Join(caddy.AppDataDir(), "corral", "feeds", name+".db")
		log, err := openPooled(a, "feed "+path, func() (*feedlog.File, error) { return feedlog.Open(path) })
		if err != nil {
			return fmt.Errorf("cache_channel_feed %s: %w", name, err)
		}
		publisher.Log = log
	}
	return nil
}

var _ caddyevents.Handler = (*app)(nil)
