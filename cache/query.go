package cache

import (
	"context"
	"crypto/sha256"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/corral/corral/internal/graphql"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/spool"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

// A query is read in pieces of a size between these.
const minQueryPiece, maxQueryPiece = 512, 16 << 10

// query is what has been read of the body of a POST or QUERY. Its request uses it, and so may fetches that outlive that.
type query struct {
	text   spool.Buffer
	whole  bool
	digest [sha256.Size]byte
	users  atomic.Int32
}

// hold is for one who is a user already, on behalf of another. Like release, it does nothing for nil.
func (b *query) hold() *query {
	if b != nil {
		b.users.Add(1)
	}
	return b
}

func (b *query) release() {
	if b != nil && b.users.Add(-1) == 0 {
		b.text.Close()
	}
}

func (b *query) open() *io.SectionReader { return io.NewSectionReader(&b.text, 0, b.text.Size()) }

// plainlyCacheable looks at a piece at a time, as that makes copies. The pieces overlap by more than any word that it seeks.
func (b *query) plainlyCacheable(header http.Header) bool {
	const overlap = 64
	piece := make([]byte, min(b.text.Size(), maxQueryPiece))
	for start := int64(0); ; start += maxQueryPiece - overlap {
		piece = piece[:min(b.text.Size()-start, maxQueryPiece)]
		if _, err := b.text.ReadAt(piece, start); err != nil || !graphql.PlainlyCacheable(header, piece) {
			return false
		}
		if start+int64(len(piece)) == b.text.Size() {
			return true
		}
	}
}

// queryBody takes the place of a request's own body, once all of that has been read.
type queryBody struct {
	io.Reader
	query *query
}

func (queryBody) Close() error { return nil }

// Reopen lets a Site give each fetch a body of its own.
func (b queryBody) Reopen() *io.SectionReader { return b.query.open() }

// Whole is the same as a copy, which no limit counts. The Sites of other programs know only this.
func (b queryBody) Whole() []byte {
	text, _ := io.ReadAll(b.query.open()) // a body that is cut short fails at the origin
	return text
}

// readQuery returns why a request with another method than GET or HEAD is passed on, with its body intact.
func readQuery(q *request) status.Reason {
	r := q.r
	switch {
	case !slices.Contains(q.Route.Queries.Methods, r.Method):
		return status.Method
	case q.Bypass:
		// Unread, a member's GraphQL query would purge the guests'. Only a body that is sure to come is waited for.
		if r.Method == http.MethodPost && r.ContentLength > 0 && r.ContentLength <= q.Route.Queries.MaxBody && len(r.Header["Expect"]) == 0 {
			q.replaceBody()
		}
		return status.Bypass
	case len(r.Header["Range"]) > 0, r.Method == http.MethodPost && rules.HasConditions(r.Header):
		return status.Precondition
	case r.ContentLength > q.Route.Queries.MaxBody, len(r.Trailer) > 0:
		return status.RequestBody
	}
	q.replaceBody()
	if !q.query.whole {
		return status.RequestBody
	}
	if !q.query.plainlyCacheable(r.Header) && !q.documentKind().Cacheable() {
		return status.Method
	}
	q.isQuery = true
	return status.None
}

// replaceBody reads the request's body, and gives it one with the same bytes.
func (q *request) replaceBody() {
	err := q.bufferQuery()
	switch {
	case q.query.whole:
		q.r.Body = queryBody{q.query.open(), q.query}
	case err != nil:
		putBack(q.r, q.query.open(), failedReader{err})
	default:
		putBack(q.r, q.query.open(), q.r.Body)
	}
}

// bufferQuery reads the request's body, up to one byte more than the route caches.
func (q *request) bufferQuery() error {
	limit, digest := q.Route.Queries.MaxBody, sha256.New()
	piece := int64(maxQueryPiece)
	if q.r.ContentLength >= 0 {
		piece = min(max(q.r.ContentLength, minQueryPiece), maxQueryPiece)
	}
	b := &query{text: spool.Buffer{Account: &q.cache.queries, Expected: q.r.ContentLength}}
	q.query = b.hold()
	size, err := io.CopyBuffer(io.MultiWriter(&b.text, digest), io.LimitReader(q.r.Body, limit+1), make([]byte, piece))
	b.whole = err == nil && size <= limit
	digest.Sum(b.digest[:0])
	if _, inMemory := b.text.Bytes(); !inMemory {
		// handle_errors may send the body on after the cache has returned.
		context.AfterFunc(q.r.Context(), b.hold().release)
	}
	return err
}

// documentKind is 0 unless the request's body has been read.
func (q *request) documentKind() graphql.Kind {
	if q.query == nil || !q.query.whole || q.document != 0 {
		return q.document
	}
	// Parsing makes copies, so large bodies take turns.
	buffer := &q.query.text
	q.cache.store.Move(buffer.Size(), func() {
		text, inMemory := buffer.Bytes()
		if !inMemory {
			text = make([]byte, buffer.Size())
			if _, err := buffer.ReadAt(text, 0); err != nil {
				q.document = graphql.Mutation // as is any body that cannot be read
				return
			}
		}
		q.document = q.cache.documents.Classify(q.r.Header, text)
	})
	return q.document
}

// putBack gives a request a body of the bytes already read, and then the rest.
func putBack(r *http.Request, read, rest io.Reader) {
	r.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(read, rest), r.Body}
}

// failedReader repeats an error, which a request's body reports only once.
type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }

func appendQuery(key store.Key, q *request) store.Key {
	r, digest := q.r, q.query.digest
	// A POST keeps the cookies that a GET loses, so its origin may answer by them.
	if filter := &q.Route.Policy.Cookies; r.Method == http.MethodPost && !filter.IsZero() {
		sent := r.Header["Cookie"]
		if unstripped := rules.CookiesNotIn(sent, filter.Apply(sent, rules.KeyedCookies{})); unstripped != "" {
			digest = sha256.Sum256([]byte(string(digest[:]) + unstripped))
			key = append(key, 3) // or a body could be made up to have this digest
		}
	}
	key = append(key, 2) // a variant's name starts with 0, and an address with 1
	key = key.Append(r.Method).Append(strings.Join(r.Header["Content-Type"], "\n")).Append(strings.Join(r.Header["Content-Encoding"], "\n"))
	return key.Append(string(digest[:]))
}
