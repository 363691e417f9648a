package rules

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

// maxChannelURL bounds the feed URL that a response may name.
const maxChannelURL = 2 << 10

// ChannelTerms is what a response says about a cache channel.
type ChannelTerms struct {
	Named   bool          // it has a channel directive, usable or not
	Feed    string        // absolute; empty unless it names exactly one
	OnSite  bool          // the feed has the request's own host
	MaxAge  time.Duration // from channel-maxage, or Unset
	Relayed bool          // it came through another cache
}

func channelTerms(x *Exchange, d *Directives) ChannelTerms {
	t := ChannelTerms{
		Named: len(d.Channels) > 0, MaxAge: d.ChannelMaxAge,
		Relayed: len(x.Header["Age"])+len(x.Header["Cache-Status"]) > 0,
	}
	if feeds := slices.Compact(slices.Clone(d.Channels)); len(feeds) == 1 && feeds[0] != "" {
		feed, _ := Resolve(x.Request.URL, feeds[0])
		feed, _, _ = strings.Cut(feed, "#")
		locator, err := ParseLocator(feed)
		if own, _ := ParseLocator(x.Request.URL); err == nil && len(feed) <= maxChannelURL && strings.Contains(feed, "://") {
			t.Feed, t.OnSite = strings.Clone(feed), HostOf(locator) == HostOf(own)
		}
	}
	return t
}

// StatedAge returns a response's Age, or 0.
func StatedAge(header http.Header) time.Duration {
	for member := range Members(header["Age"]) {
		age, _ := deltaSeconds(member)
		return age
	}
	return 0
}

// Coverage is the time for which every event of a channel is known.
type Coverage struct {
	Since               time.Time // the start of the subscription
	From                time.Time // as far as its history has been read
	AsOf                time.Time // the start of the last good poll, less the feed's Age
	Gap                 time.Time // events before this may have been missed for good
	Precision, Lifetime time.Duration

	// Every event since Applied has been applied to the copies on disk. For those up to Resumed, an earlier process did it.
	Applied, Resumed time.Time
	Resuming         bool // the events since then have yet to be read
}

// Connected reports whether the channel may extend anything now.
func (c Coverage) Connected(now time.Time) bool { return now.Sub(c.AsOf) <= c.Precision }

// Tier is where this process got a copy.
type Tier uint8

// The tiers.
const (
	FromOrigin Tier = iota
	FromDisk
	FromFleet
)

// ChannelCopy is what a channel needs to know of a stored response, beside its terms.
type ChannelCopy struct {
	Asked   time.Time     // when its fetch began
	Took    time.Duration // from then until its header came, at most
	Event   time.Time     // the latest on its URL or groups
	MaxAge  time.Duration
	Tier    Tier
	Reached bool // by the channel's events, as it is stored under its feed
}

// ChannelWord is what a channel says of one stored response.
type ChannelWord struct {
	EndedAt time.Time // by an event; zero unless one has ended its freshness
	Doubted bool      // an event may have, so it is revalidated even while fresh
	Unread  time.Time // since when it needs the channel's history; zero if it has that
	Until   time.Time // when its extension ends or ended; zero if it has none
	RunsOut time.Time // the same, while nothing but its age can end that
	AsOf    time.Time // when it was last known to be unchanged
}

// Marked reports whether an event has ended the response's freshness.
func (w *ChannelWord) Marked() bool { return !w.EndedAt.IsZero() }

// Consult applies a channel to a response.
func (t *Terms) Consult(c *Coverage, stored *ChannelCopy, now time.Time) (word ChannelWord) {
	asked, event, current := stored.Asked, stored.Event, stored.Asked
	if t.Channel.Relayed && t.Born.Before(asked) {
		current = t.Born
	}
	onRecord := stored.Tier == FromDisk && stored.Reached && !t.Channel.Relayed && !c.Resumed.IsZero() && !asked.Before(c.Applied)
	if onRecord && !event.After(c.Resumed) {
		event = time.Time{} // the history dates it roughly, and the copy itself knows better
	}
	// The cache in between may itself not have heard of the event until its precision had passed.
	heard := event.Add(c.Precision)
	if !event.IsZero() && (!event.Before(current) || t.Channel.Relayed && asked.Before(heard) && !now.Before(heard)) {
		word.EndedAt = event
	}
	covered := !c.AsOf.IsZero() && (onRecord || !current.Before(c.From)) && !current.Before(c.Gap)
	if !covered && !current.Before(c.Gap) {
		word.Unread = current
	}
	// The response that begins a subscription is a little older than that, and cannot have missed much.
	isOlder := current.Before(c.From) && (stored.Tier != FromOrigin || asked.Add(stored.Took).Before(c.Since))
	word.Doubted = asked.Before(c.Gap) || isOlder && (!covered || c.Resuming && !c.Connected(now))
	word.AsOf = c.AsOf
	if stored.MaxAge == Unset || !covered {
		return word
	}
	runsOut := earlier(t.Born, asked).Add(min(stored.MaxAge, c.Lifetime))
	word.Until = earlier(c.AsOf.Add(c.Precision), runsOut)
	if word.Marked() {
		word.Until = earlier(word.Until, event)
	} else if c.Connected(now) {
		word.RunsOut = runsOut
	}
	return word
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
