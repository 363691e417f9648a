package fleet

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

// watch pings a stream's server until done, since a blocked read cannot tell a frozen Redis from a slow origin.
func (c *conn) watch(stream string) (done func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.awaited[stream]++; !c.watching {
		c.watching = true
		go c.pingWhileAwaited()
	}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.awaited[stream]--; c.awaited[stream] == 0 {
			delete(c.awaited, stream)
		}
	}
}

func (c *conn) pingWhileAwaited() {
	for {
		time.Sleep(pingGap)
		c.mu.Lock()
		streams := slices.Collect(maps.Keys(c.awaited))
		c.watching = len(streams) > 0
		c.mu.Unlock()
		if len(streams) == 0 {
			return
		}
		// A failure ends the session, and with it the waits.
		_, _ = promptly(c, func(ctx context.Context) (struct{}, error) { return struct{}{}, c.pingHolders(ctx, streams) })
	}
}

// pingHolders pings the servers of some keys. It does without ForEachMaster, which first reloads the cluster's layout.
func (c *conn) pingHolders(ctx context.Context, keys []string) error {
	cluster, ok := c.quick.(*redis.ClusterClient)
	if !ok {
		return ping(ctx, c.quick)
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

// reach makes sure that every server answers, and has both clients learn where the slots of a cluster now are.
func (c *conn) reach(ctx context.Context) error {
	if cluster, ok := c.waiting.(*redis.ClusterClient); ok {
		if err := eachMaster(ctx, cluster, ping); err != nil {
			return err
		}
	}
	return c.eachServer(ctx, ping)
}

// eachServer visits the masters of a cluster side by side, or the one server.
func (c *conn) eachServer(ctx context.Context, visit func(context.Context, redis.Cmdable) error) error {
	if cluster, ok := c.quick.(*redis.ClusterClient); ok {
		return eachMaster(ctx, cluster, visit)
	}
	return visit(ctx, c.quick)
}

// eachMaster leaves out masters without slots. A cluster lists a dead one as such for good after a failover.
func eachMaster(ctx context.Context, cluster *redis.ClusterClient, visit func(context.Context, redis.Cmdable) error) error {
	idle := map[string]bool{}
	for _, shard := range cluster.ClusterShards(ctx).Val() { // before Redis 7 there are none, and no such masters are listed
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
