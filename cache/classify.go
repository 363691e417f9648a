package cache

import (
	"bytes"
	"io"
	"net/http"
	"strings"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

const maxKeySize = 16 << 10

// classify passes on a request that the store has nothing to do with, and strips any other and gives it its key.
func classify(q *request) step {
	reason := whyUncacheable(q)
	// A POST may change something, and then needs all that its client sent.
	if reason == status.None && q.Route.Strips && q.r.Method != http.MethodPost {
		q.r, q.isStripped = q.chain.Strip(&q.Request), true
	}
	q.locate()
	if reason == status.None {
		q.key = buildKey(q)
		if len(q.key) <= maxKeySize {
			return stepLookup
		}
		reason = status.LongURL
	}
	report := &q.response.report
	report.Forward, report.Reason = status.ForwardBypass, reason
	if reason == status.Method {
		report.Forward = status.ForwardMethod
	}
	return stepPass
}

// whyUncacheable also drops the fields named in Connection, unless the request is to go on untouched.
func whyUncacheable(q *request) status.Reason {
	header := q.r.Header
	if !rules.ReadsOnly(q.r.Method) {
		if reason := readQuery(q); reason != status.None {
			return reason
		}
	}
	switch {
	case rules.Upgrades(header):
		return status.Upgrade
	case q.Bypass:
		return status.Bypass
	}
	rules.DropConnectionFields(header)
	switch {
	case len(header["If-Match"])+len(header["If-Unmodified-Since"]) > 0:
		return status.Precondition
	case rules.ForeignRange(header):
		return status.Range
	case !q.isQuery && hasBody(q.r):
		return status.RequestBody
	}
	if reason := rules.OuterProhibition(q.w.Header()["Cache-Control"]); reason != status.None {
		return reason
	}
	if q.Route.HonorClient && q.clientCacheControl().NoStore {
		return status.NoStore
	}
	return status.None
}

func hasBody(r *http.Request) bool {
	if r.ContentLength >= 0 || r.ProtoMajor < 2 {
		return r.ContentLength != 0
	}
	// HTTP/3 gives every GET an unknown length, so only reading tells.
	first := make([]byte, 1)
	if n, _ := io.ReadFull(r.Body, first); n == 0 {
		return false
	}
	putBack(r, bytes.NewReader(first), r.Body)
	return true
}

func (q *request) queryShape() rules.QueryShape {
	if q.r.Method == http.MethodPost {
		return q.Route.Query.AfterStripping() // it loses no parameter
	}
	if len(q.Route.Query.Keep) > 0 {
		if site, mayBe := q.Site.(fragmentSite); mayBe && site.Fragment() != nil {
			return q.Route.Query.ForFragments()
		}
	}
	return q.Route.Query
}

// buildKey must keep its bytes, as the disk and Redis hold them.
func buildKey(q *request) store.Key {
	key, t := store.Key(q.keySpace[:0]), &q.target
	shape := q.queryShape()
	original := shape.URI(t.uri)
	path, query := q.r.URL.EscapedPath(), q.r.URL.RawQuery
	switch {
	case query == "":
	case q.isStripped:
		query = shape.AfterStripping().Query(query) // what is left reaches the origin
	default:
		query = shape.Query(query)
	}
	if sentPath, sentQuery, _ := strings.Cut(original, "?"); path == sentPath && query == sentQuery {
		path, query = "", ""
	} else if path == "" {
		path = "?"
	}
	for _, part := range [...]string{q.Route.ID, t.scheme(), strings.ToLower(t.host), original, path, query, q.KeyExtra} {
		key = key.Append(part)
	}
	if t.Address != (rules.Address{}) {
		key = append(key, 1) // a variant's name starts with 0
		key = key.Append(strings.ToLower(t.Host)).Append(strings.ToLower(t.ForwardedHost)).Append(t.ForwardedProto).Append(t.Choices)
	}
	if q.isQuery {
		return appendQuery(key, q)
	}
	return key
}
