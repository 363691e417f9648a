package cache

import (
	"time"

	"github.com/corral/corral/internal/rules"
)

// Channels is the cache_channel setting of one request. Any goroutine may call it.
type Channels interface {
	// Follow returns the channel that a reply belongs to, its feed, and the reply's channel-maxage.
	// The channel is nil if there is none, or if it may not be followed.
	Follow(terms *rules.ChannelTerms) (channel Channel, feed string, maxAge time.Duration)
}

// Channel is the state of one cache channel.
type Channel interface {
	Coverage() rules.Coverage
	LastEvent(locators, groups []string) time.Time
}

// consult asks the entry's channel about it. Asking at each use, rather than marking entries as events come,
// also covers copies that come from another tier or were stored before the subscription.
func consult(channels Channels, policy *rules.Policy, e *entry, now time.Time) rules.ChannelWord {
	if channels == nil {
		return rules.ChannelWord{}
	}
	channel, _, maxAge := channels.Follow(&e.terms.Channel)
	if channel == nil {
		return rules.ChannelWord{}
	}
	if policy.MaxTTL > 0 {
		maxAge = min(maxAge, policy.MaxTTL)
	}
	coverage := channel.Coverage()
	word := e.terms.Consult(coverage, e.asked, channel.LastEvent(e.locators, e.groups), now, maxAge)
	if expiredAt := e.expiredAt.Load(); expiredAt != nil {
		// Without the channel's own mark this is a soft purge, or an event from before a restart.
		word.Marked = true
		if word.Until.After(*expiredAt) {
			word.Until = *expiredAt
		}
	}
	return word
}

func extends(word rules.ChannelWord, now time.Time) bool {
	return !word.Marked && now.Before(word.Until)
}

// UsesFeed reports whether a reply in memory belongs to the feed.
func (c *Cache) UsesFeed(feed string) bool {
	x := c.store.index
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.byFeed[feed] > 0
}

// extendedTTL counts staleness from the end of an extension, or a copy extended for days could hide no outage.
func extendedTTL(ttl time.Duration, word rules.ChannelWord, now time.Time) time.Duration {
	if word.Marked {
		ttl = min(ttl, 0)
	}
	return max(ttl, word.Until.Sub(now))
}
