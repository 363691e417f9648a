package cache

import (
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store"
)

// Channels is the cache_channel setting of one request. Any goroutine may call it.
type Channels interface {
	// Follow returns the channel that a response belongs to, its feed, and the response's channel-maxage.
	// The channel is nil if there is none, or if it may not be followed.
	Follow(terms *rules.ChannelTerms) (channel Channel, feed string, maxAge time.Duration)
}

// Channel is the state of one cache channel.
type Channel interface {
	Coverage() rules.Coverage
	LastEvent(locators, groups []string) time.Time
}

// consult asks the object's channel about it. Asking at each use, rather than marking objects as events come,
// also covers copies that come from another tier or were stored before the subscription.
func consult(channels Channels, policy *rules.Policy, o *store.Object, now time.Time) rules.ChannelWord {
	if channels == nil {
		return rules.ChannelWord{}
	}
	channel, _, maxAge := channels.Follow(&o.Terms.Channel)
	if channel == nil {
		return rules.ChannelWord{}
	}
	if policy.MaxTTL > 0 {
		maxAge = min(maxAge, policy.MaxTTL)
	}
	coverage := channel.Coverage()
	word := o.Terms.Consult(coverage, o.Asked, channel.LastEvent(o.Locators, o.Groups), now, maxAge)
	if expiredAt := o.SoftPurgedAt(); expiredAt != nil {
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

// extendedTTL counts staleness from the end of an extension, or a copy extended for days could hide no outage.
func extendedTTL(ttl time.Duration, word rules.ChannelWord, now time.Time) time.Duration {
	if word.Marked {
		ttl = min(ttl, 0)
	}
	return max(ttl, word.Until.Sub(now))
}
