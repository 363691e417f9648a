package cache

import (
	"bytes"
	"crypto/sha256"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/corral/corral/internal/graphql"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

// queryBody is the whole body of a POST or QUERY that the route caches. It takes the place of the request's own.
type queryBody struct {
	*bytes.Reader
	text []byte
}

func (queryBody) Close() error { return nil }

// Whole lets a Site give each fetch a body of its own.
func (b queryBody) Whole() []byte { return b.text }

// readQuery returns why a request with another method than GET or HEAD is passed on, with its body intact.
func readQuery(q *request) status.Reason {
	r := q.r
	switch {
	case !slices.Contains(q.Route.Queries.Methods, r.Method):
		return status.Method
	case q.Bypass:
		return status.Bypass
	case len(r.Header["Range"]) > 0, r.Method == http.MethodPost && rules.HasConditions(r.Header):
		return status.Precondition
	case r.ContentLength > q.Route.Queries.MaxBody, len(r.Trailer) > 0:
		return status.RequestBody
	}
	text, err := io.ReadAll(io.LimitReader(r.Body, q.Route.Queries.MaxBody+1))
	if err == nil && int64(len(text)) <= q.Route.Queries.MaxBody {
		r.Body = queryBody{bytes.NewReader(text), text}
		if !graphql.PlainlyCacheable(r.Header, text) && !q.documentKind().Cacheable() {
			return status.Method
		}
		q.isQuery = true
		return status.None
	}
	rest := io.Reader(r.Body)
	if err != nil {
		rest = failedReader{err}
	}
	putBack(r, text, rest)
	return status.RequestBody
}

// documentKind is 0 unless the request's body has been read.
func (q *request) documentKind() graphql.Kind {
	if body, read := q.r.Body.(queryBody); read && q.document == 0 {
		q.document = q.cache.documents.Classify(q.r.Header, body.text)
	}
	return q.document
}

// putBack gives a request a body of the bytes already read, and then the rest.
func putBack(r *http.Request, read []byte, rest io.Reader) {
	r.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(read), rest), r.Body}
}

// failedReader repeats an error, which a request's body reports only once.
type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }

func appendQuery(key store.Key, r *http.Request) store.Key {
	body, _ := r.Body.(queryBody)
	digest := sha256.Sum256(body.text)
	key = append(key, 2) // a variant's name starts with 0, and an address with 1
	key = key.Append(r.Method).Append(strings.Join(r.Header["Content-Type"], "\n")).Append(strings.Join(r.Header["Content-Encoding"], "\n"))
	return key.Append(string(digest[:]))
}
