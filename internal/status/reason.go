package status

// Reason says why a response was not stored or shared, or why a copy past its lifetime was served.
// One value feeds Cache-Status, the logs, the metrics and the probe.
type Reason uint8

// The reasons. Their words are part of the public interface.
const (
	None Reason = iota
	Private
	NoStore
	NoCache
	VaryStar
	EventStream
	Authorization
	SetCookie
	ZeroLifetime
	NoLifetime
	Personal
	Status
	TooLarge
	Invalidated
	Method
	Upgrade
	Bypass
	RequestBody
	Precondition
	Range
	Head
	LongURL
	OnlyIfCached
	OriginError
	Timeout
	Unhandled
	Shed
	StaleWhileRevalidate
	StaleIfError
	MaxStale
	Channel
	OriginBusy
	Reasons // how many there are
)

type explanation struct{ word, meaning, cure string }

var explanations = [Reasons]explanation{
	Private: {"private", "the response says Cache-Control: private",
		"if it is the same for everyone, send Cache-Control: public, max-age=N"},
	NoStore: {"no-store", "the response says Cache-Control: no-store",
		"if it may be kept, send Cache-Control: max-age=N instead"},
	NoCache: {"no-cache", "the response says Cache-Control: no-cache, so each use needs the origin",
		"send Cache-Control: max-age=N instead"},
	VaryStar: {"vary-star", "the response's Vary is *, cannot be read, or names a header that changes with each request",
		"name in Vary the request headers that the response depends on"},
	EventStream: {"event-stream", "the response is an event stream", "none: each client needs its own stream"},
	Authorization: {"authorization", "the request has an Authorization header",
		"if the response is the same for everyone, add public or s-maxage=N to its Cache-Control"},
	SetCookie: {"set-cookie", "the response has a Set-Cookie header",
		"if the page is the same for everyone, drop the cookie, or send max-age=N and add `set_cookie strip`"},
	ZeroLifetime: {"zero-lifetime", "the response's max-age or Expires is zero, past or unreadable",
		"if the page is the same for everyone, send Cache-Control: max-age=N; for guests only, set force_ttl"},
	NoLifetime: {"no-lifetime", "the response states no lifetime",
		"set default_ttl (negative_ttl for errors); a 302 or 307, even one that handle_response follows, needs a block with its path and status 302 307; " +
			"send max-age=N only if the page is the same for everyone"},
	Personal: {"personal", "the request has a cookie or credentials, and the response states no lifetime or refuses it",
		"set a preset, or name the login's cookies in session_cookies; send max-age=N only if the page is the same for everyone"},
	Status: {"status", "responses with this status are not stored, nor is a redirect to its own URL",
		"for an error, send Cache-Control: max-age=N or set negative_ttl"},
	TooLarge: {"too-large", "the body, the headers or the list of groups is over its limit",
		"raise max_object_size, or add a disk tier"},
	Invalidated: {"invalidated", "the URL or a group was invalidated during the fetch", "none: the next fetch is stored"},
	Method: {"method", "this method is not cached, the origin gave a POST's response no lifetime, or the GraphQL was not seen to be a query",
		"use GET; for a query, set cache_methods and send Cache-Control: max-age=N"},
	Upgrade:     {"upgrade", "the request asks for a protocol upgrade", "none: upgrades pass through"},
	Bypass:      {"bypass", "a bypass rule matches the request", "none for logins; narrow a bypass that catches guests"},
	RequestBody: {"request-body", "a GET has a body, or a query's body is too large", "send GET without a body, or raise max_body"},
	Precondition: {"precondition", "the request has If-Match or If-Unmodified-Since, or a condition that the origin depends on",
		"none: only the origin may evaluate those"},
	Range: {"range", "the range does not count bytes, or its object cannot be stored in slices",
		"have the origin send a lifetime and a strong ETag, and leave slice on"},
	Head:         {"head", "only a 2xx to a HEAD is stored, and not if the HEAD has a range or a condition for the origin", "request it once with GET"},
	LongURL:      {"long-url", "the cache key is over 16 KiB", "shorten the URL, or list its long parameters after ignore_query, in the key block"},
	OnlyIfCached: {"only-if-cached", "the client said only-if-cached and no copy is usable", "drop only-if-cached"},
	OriginError:  {"origin-error", "the origin gave no response, or an error", "see Caddy's error log"},
	Timeout:      {"timeout", "the origin stayed silent through every retry", "raise timeout or retries"},
	Unhandled: {"unhandled", "no handler after the cache answered",
		"put collapsed_forwarding in the same block as the origin"},
	Shed: {"shed", "the origin is at its origin_limit, and the queue was full or the wait too long",
		"cache more, or give the origin more workers and raise origin_limit"},
	OriginBusy: {"origin-busy", "a stale copy was served because the origin is at its origin_limit",
		"none: a refresh waits in the queue"},
	StaleWhileRevalidate: {"stale-while-revalidate", "a stale copy was served while it is refreshed",
		"set refresh_stale_window to refresh before expiry"},
	StaleIfError: {"stale-if-error", "a stale copy was served because the origin is failing",
		"fix the origin; `max_stale 0` forbids stale copies"},
	MaxStale: {"max-stale", "the client's max-stale allowed a stale copy", "remove honor_client_cache_control"},
	Channel:  {"channel", "a connected cache channel keeps the copy fresh", "publish an event to end it"},
}

// String returns the word that Cache-Status carries as its detail.
func (r Reason) String() string { return explanations[r].word }

// Meaning explains the reason in plain words.
func (r Reason) Meaning() string { return explanations[r].meaning }

// Cure names the header or directive that would change the outcome.
func (r Reason) Cure() string { return explanations[r].cure }

// Served reports whether the reason explains a copy served past its lifetime.
func (r Reason) Served() bool { return r >= StaleWhileRevalidate }

// ParseReason returns the reason with the given word, or None.
func ParseReason(word string) Reason {
	for r := range Reasons {
		if r.String() == word {
			return r
		}
	}
	return None
}
