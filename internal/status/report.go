// Package status names what the cache did with a request, and writes it as Cache-Status (RFC 9211).
package status

import (
	"strconv"
	"time"
)

// Outcome is how a request was answered. Each request has exactly one.
type Outcome uint8

// The outcomes. Their words are part of the public interface.
const (
	Pass        Outcome = iota // forwarded without regard to the store
	Hit                        // a fresh copy
	Stale                      // a copy past its lifetime
	Miss                       // its own fetch
	Revalidated                // its own fetch, answered 304
	Collapsed                  // another request's fetch
	Error                      // no response from the origin, and no copy
	Gone                       // the client left before any response
	Outcomes                   // how many there are
)

func (o Outcome) String() string {
	return [Outcomes]string{"pass", "hit", "stale", "miss", "revalidated", "collapsed", "error", "gone"}[o]
}

// Forward is why a request needed the origin: a value of the fwd parameter.
type Forward string

// The values of fwd in use. A request answered from the store has none.
const (
	ForwardBypass   Forward = "bypass"
	ForwardMethod   Forward = "method"
	ForwardURIMiss  Forward = "uri-miss"
	ForwardVaryMiss Forward = "vary-miss"
	ForwardPartial  Forward = "partial"
	ForwardStale    Forward = "stale"
	ForwardRequest  Forward = "request"
)

// Unfollowed is why the channel that a response names is not followed. It is zero if it is, or if none is named.
type Unfollowed uint8

// The values of the parameter channel.
const (
	ChannelsOff Unfollowed = iota + 1
	ChannelRefused
)

func (u Unfollowed) String() string { return [...]string{"", "off", "refused"}[u] }

// Report is what the cache did with one request.
type Report struct {
	Outcome      Outcome
	Reason       Reason
	Stored       bool
	Unfollowed   Unfollowed
	Forward      Forward
	OriginStatus int           // where it may differ from the status sent
	TTL          time.Duration // of a copy served from the store; negative when stale
}

// Append adds the report to dst as a member of Cache-Status.
func (r *Report) Append(dst []byte) []byte {
	dst = append(dst, "corral"...)
	switch {
	case r.Forward != "":
		dst = append(append(dst, "; fwd="...), r.Forward...)
	case r.Outcome == Hit || r.Outcome == Stale:
		dst = strconv.AppendInt(append(dst, "; hit; ttl="...), wholeSeconds(r.TTL), 10)
	}
	if r.OriginStatus != 0 {
		dst = strconv.AppendInt(append(dst, "; fwd-status="...), int64(r.OriginStatus), 10)
	}
	if r.Stored {
		dst = append(dst, "; stored"...)
	}
	if r.Outcome == Collapsed {
		dst = append(dst, "; collapsed"...)
	}
	if r.Reason != None {
		dst = append(append(dst, "; detail="...), r.Reason.String()...)
	}
	if r.Unfollowed != 0 {
		dst = append(append(dst, "; channel="...), r.Unfollowed.String()...)
	}
	return dst
}

func (r *Report) String() string { return string(r.Append(nil)) }

// wholeSeconds rounds away from zero, so that ttl and Age add up to the lifetime and stale is negative.
func wholeSeconds(d time.Duration) int64 {
	if d < 0 {
		return -wholeSeconds(-d)
	}
	return int64((d + time.Second - 1) / time.Second)
}
