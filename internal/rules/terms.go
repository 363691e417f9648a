package rules

import (
	"cmp"
	"time"
)

// DefaultMaxStale is how long a stale copy hides a failing origin when nobody names a limit.
const DefaultMaxStale = time.Hour

// Terms are the conditions on which a stored response may be used again. Durations may be Unset.
type Terms struct {
	Born     time.Time     // when its age was zero
	Lifetime time.Duration // for requests that are not personal
	Stated   time.Duration // by the origin, for personal requests too; Unset if the copy is for guests

	StaleWhileRevalidate time.Duration
	StaleIfError         time.Duration
	Strict               bool // stale only within the two windows above
	AlwaysRevalidate     bool
	ByTagOnly            bool // its Last-Modified may not revalidate it
	NoTransform          bool

	Channel ChannelTerms
}

func terms(x *Exchange, l *labels, lifetime time.Duration) Terms {
	d := &l.Directives
	t := Terms{
		Born:     x.Received.Add(-initialAge(l.origin.Header, l.date, x.Asked, x.Received)),
		Lifetime: lifetime, Stated: l.stated,
		StaleWhileRevalidate: d.StaleWhileRevalidate, StaleIfError: d.StaleIfError,
		NoTransform: d.NoTransform, Channel: channelTerms(x, d),
	}
	if t.setStrictness(d); l.lenient && !d.MustRevalidate && !d.ProxyRevalidate {
		t.Strict = false
	}
	return t
}

// clockSkew returns how much of a response's age is known from its Date alone.
func (l *labels) clockSkew(x *Exchange) time.Duration {
	return initialAge(l.origin.Header, l.date, x.Asked, x.Received) - initialAge(l.origin.Header, x.Received, x.Asked, x.Received)
}

func (t *Terms) setStrictness(d *Directives) {
	if t.Strict = t.Strict || d.SharedMaxAge != Unset; d.MustRevalidate || d.ProxyRevalidate {
		t.Strict, t.StaleWhileRevalidate, t.StaleIfError = true, 0, 0
	}
}

// ForGuests reports whether the copy is for no personal request.
func (t *Terms) ForGuests() bool { return t.Stated == Unset }

// grantsStale reports whether the response itself lets a cache serve it past its lifetime.
func (t *Terms) grantsStale() bool {
	return t.StaleWhileRevalidate > 0 || t.StaleWhileRevalidate == unmeasured || t.StaleIfError > 0
}

// Narrowed returns the terms of a copy from disk or another node, which an earlier release may have shared too widely.
func (t Terms) Narrowed(code int) Terms {
	asksEachTime := t.Stated == 0 && !t.grantsStale() && !t.Channel.Named
	if asksEachTime && t.Lifetime == 0 && !t.ByTagOnly {
		t.Lifetime = Unset // nothing tells whose it was
	}
	if asksEachTime || Refusal(code) {
		t.Stated = Unset
	}
	return t
}

// Leniency is a route's configured part of the rules for stale copies.
type Leniency struct {
	MaxStale             time.Duration // or Unset
	StaleWhileRevalidate time.Duration
}

// WhileRevalidating returns how long past its lifetime a copy may be served during a refresh.
func (t *Terms) WhileRevalidating(l Leniency) time.Duration {
	if t.StaleWhileRevalidate == unmeasured {
		return t.window(cmp.Or(l.StaleWhileRevalidate, time.Minute), 0, l)
	}
	return t.window(t.StaleWhileRevalidate, l.StaleWhileRevalidate, l)
}

// OnError returns how long past its lifetime a copy may stand in for a failing origin.
func (t *Terms) OnError(l Leniency) time.Duration {
	configured := l.MaxStale
	if configured == Unset {
		configured = DefaultMaxStale
	}
	return t.window(t.StaleIfError, configured, l)
}

// OnRequest returns how much of a client's max-stale may be granted.
func (t *Terms) OnRequest(maxStale time.Duration, l Leniency) time.Duration {
	return t.window(Unset, maxStale, l)
}

func (t *Terms) window(stated, otherwise time.Duration, l Leniency) time.Duration {
	window := stated
	if stated == Unset && !t.Strict {
		window = otherwise
	}
	if l.MaxStale != Unset {
		window = min(window, l.MaxStale)
	}
	return max(window, 0)
}
