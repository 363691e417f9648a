package conn

import (
	"crypto/sha256"
	"encoding/hex"

	"github.com/redis/go-redis/v9"
)

// Digest returns the name under which Redis knows a cache key or a group (tag).
func Digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:16])
}

func (c *Conn) key(kind, name string) string { return c.prefix + ":1:" + kind + ":" + name }

// PointerKey holds the token of a name's current stream. The braces keep a pointer and its streams in one slot of a cluster.
func (c *Conn) PointerKey(name string) string { return c.key("object", "{"+name+"}") }

// StreamKey holds one fetch, and afterwards its copy.
func (c *Conn) StreamKey(name, token string) string { return c.PointerKey(name) + ":" + token }

// URLKey holds the index of a URL.
func (c *Conn) URLKey(locator string) string { return c.key("url", locator) }

// GroupKey holds the index of a group (tag).
func (c *Conn) GroupKey(group string) string { return c.key("group", Digest(group)) }

// PurgeLogKey holds the log of purges.
func (c *Conn) PurgeLogKey() string { return c.key("log", "purges") }

// FeedKey holds the events of a feed.
func (c *Conn) FeedKey(name string) string { return c.key("feed", name) }

// Value returns the content of a stream's entry.
func Value(m redis.XMessage) string {
	value, _ := m.Values["v"].(string)
	return value
}
