package conn

import (
	"context"
	"maps"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"
)

// pingGap is the pause between checks that Redis still answers, made only while a fetch waits on it.
const pingGap = 15 * time.Millisecond

// Watch pings a stream's server until done, since a blocked read cannot tell a frozen Redis from a slow origin.
func (c *Conn) Watch(stream string) (done func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watched[stream]++
	if !c.pinging {
		c.pinging = true
		go c.pingWhileWatched()
	}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.watched[stream]--
		if c.watched[stream] == 0 {
			delete(c.watched, stream)
		}
	}
}

func (c *Conn) pingWhileWatched() {
	for {
		time.Sleep(pingGap)
		c.mu.Lock()
		streams := slices.Collect(maps.Keys(c.watched))
		c.pinging = len(streams) > 0
		c.mu.Unlock()
		if len(streams) == 0 {
			return
		}
		// A failure ends the session, and with it the waits.
		_ = c.Promptly(func(ctx context.Context) error { return c.pingServersOf(ctx, streams) })
	}
}

// pingServersOf pings the servers of some keys. It does without ForEachMaster, which first reloads the cluster's layout.
func (c *Conn) pingServersOf(ctx context.Context, keys []string) error {
	cluster, ok := c.Client.(*redis.ClusterClient)
	if !ok {
		return ping(ctx, c.Client)
	}
	var pings errgroup.Group
	pinged := map[*redis.Client]bool{}
	for _, key := range keys {
		master, err := cluster.MasterForKey(ctx, key)
		if err != nil {
			return err
		}
		if !pinged[master] {
			pinged[master] = true
			pings.Go(func() error { return ping(ctx, master) })
		}
	}
	return pings.Wait()
}

func ping(ctx context.Context, server redis.Cmdable) error { return server.Ping(ctx).Err() }

// Reach makes sure that every server answers, and has both clients learn where the slots of a cluster now are.
func (c *Conn) Reach(ctx context.Context) error {
	if cluster, ok := c.blockingClient.(*redis.ClusterClient); ok {
		if err := eachMaster(ctx, cluster, ping); err != nil {
			return err
		}
	}
	return c.EachServer(ctx, ping)
}

// EachServer visits the masters of a cluster side by side, or the one server.
func (c *Conn) EachServer(ctx context.Context, visit func(context.Context, redis.Cmdable) error) error {
	if cluster, ok := c.Client.(*redis.ClusterClient); ok {
		return eachMaster(ctx, cluster, visit)
	}
	return visit(ctx, c.Client)
}

// eachMaster leaves out masters without slots. A cluster lists a dead one as such for good after a failover.
func eachMaster(ctx context.Context, cluster *redis.ClusterClient, visit func(context.Context, redis.Cmdable) error) error {
	idle := map[string]bool{}
	// Before Redis 7 this command fails, but no such masters are listed either.
	for _, shard := range cluster.ClusterShards(ctx).Val() {
		for _, node := range shard.Nodes {
			for _, port := range []int64{node.Port, node.TLSPort} {
				idle[net.JoinHostPort(node.Endpoint, strconv.FormatInt(port, 10))] = len(shard.Slots) == 0 && node.Health != "online"
			}
		}
	}
	return cluster.ForEachMaster(ctx, func(ctx context.Context, master *redis.Client) error {
		if idle[master.Options().Addr] {
			return nil
		}
		return visit(ctx, master)
	})
}
