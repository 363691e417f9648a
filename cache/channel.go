package cache

import (
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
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

// archivedChannel is a Channel that reads its history when a copy needs that.
type archivedChannel interface {
	NeedHistory(since time.Time, stored bool)
}

// channelWord is what a copy's channel says of it, or why none does.
type channelWord struct {
	rules.ChannelWord
	unfollowed status.Unfollowed
}

// consult asks the object's channel about it. Asking at each use, rather than marking objects as events come,
// also covers copies that come from another tier or were stored before the subscription.
func consult(channels Channels, policy *rules.Policy, o *store.Object, now time.Time) (word channelWord) {
	if channels != nil {
		consultChannel(&word, channels, policy, o, now)
	} else if o.Terms.Channel.Named {
		word.unfollowed = status.ChannelsOff
	}
	return word
}

func consultChannel(word *channelWord, channels Channels, policy *rules.Policy, o *store.Object, now time.Time) {
	channel, feed, maxAge := channels.Follow(&o.Terms.Channel)
	if channel == nil {
		if o.Terms.Channel.Named {
			word.unfollowed = status.ChannelRefused
		}
		return
	}
	if policy.MaxTTL > 0 {
		maxAge = min(maxAge, policy.MaxTTL)
	}
	coverage := channel.Coverage()
	stored := rules.ChannelCopy{Asked: o.Asked, Event: channel.LastEvent(o.Locators, o.Groups), MaxAge: maxAge, Tier: o.Tier, Reached: o.Feed == feed}
	stored.Took = time.Duration(o.TookSeconds) * time.Second
	word.ChannelWord = o.Terms.Consult(&coverage, &stored, now)
	if !word.Unread.IsZero() {
		if archived, reads := channel.(archivedChannel); reads {
			archived.NeedHistory(word.Unread, o.Tier != rules.FromOrigin)
		}
	}
	if expiredAt := o.SoftPurgedAt(); expiredAt != nil {
		// Without the channel's own mark this is a soft purge, or an event from before a restart.
		if !word.Marked() {
			word.EndedAt = *expiredAt
		}
		if word.Until.After(*expiredAt) {
			word.Until = *expiredAt
		}
	}
}

// needsOrigin reports whether the copy must be revalidated, however fresh it is.
func (w *channelWord) needsOrigin() bool { return w.Doubted || w.Marked() }

// ttl counts staleness from the end of an extension, or a copy extended for days could hide no outage.
func (w *channelWord) ttl(own time.Duration, now time.Time) time.Duration {
	if w.Marked() {
		own = min(own, 0)
	}
	if w.Until.IsZero() {
		return own
	}
	return max(own, w.Until.Sub(now))
}

// left returns how long a copy stays fresh if no event comes, and how much of that is its refresh window.
func (w *channelWord) left(o *store.Object, lifetime, ttl, window time.Duration, now time.Time) (left, refreshing time.Duration) {
	if !w.RunsOut.IsZero() && w.RunsOut.Sub(now) > ttl {
		ttl, lifetime = w.RunsOut.Sub(now), w.RunsOut.Sub(o.Terms.Born)
	}
	return ttl, min(window, lifetime/2)
}

// mayHaveChangedUnseen reports whether a copy's validators prove nothing. A page that is saved twice within the
// second of its Last-Modified keeps that, and often its ETag too. Where the copy is known to have been outdated, or a
// channel would keep it for good, that is not left to chance.
func mayHaveChangedUnseen(o *store.Object, now time.Time) bool {
	if o.Feed == "" && o.SoftPurgedAt() == nil {
		return false
	}
	modified, dated := rules.ParseDate(o.Header.Get("Last-Modified"), now)
	sent, known := rules.ParseDate(o.Header.Get("Date"), now)
	return dated && known && sent.Sub(modified) <= time.Second
}
