package cache

import (
	"context"
	"net/http"
	"os"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// Route is the configuration of one cache handler. It must not change once in use.
type Route struct {
	ID          string // its share of the store
	FleetID     string // the same on every node
	Collapse    bool
	Patience    collapse.Patience
	Policy      rules.Policy
	Query       rules.QueryShape
	HonorClient bool
	Strips      bool  // cookies or query parameters, from requests that may share a response
	Proxies     bool  // its origin is behind reverse_proxy
	Slice       int64 // the unit in which ranges are fetched; with 0, objects are fetched whole
	Queries     rules.Queries
	Encoders    []Encoder // by preference
	Log         *zap.Logger
}

// routeName returns the name that a route was given, or else the digest that is its ID.
func routeName(id string) string { return strings.TrimPrefix(id, "=") }

// Request is what the server has settled about one request before the cache sees it.
type Request struct {
	Route         *Route
	Site          Site
	OriginalURI   string // before any rewrite
	KeyExtra      string // whatever else selects the content
	Bypass        bool
	RefreshWindow time.Duration
	Leniency      rules.Leniency
	Channels      Channels // nil where none is followed
}

// Site is the server around one request. Only that request's goroutine calls it.
type Site interface {
	// Sender returns the client's certificate and user as one text, empty without both, and its address.
	Sender() (identity, clientIP string)
	// Pass runs the rest of the request's own handlers. With an error it returns the status that it stands for.
	Pass(w http.ResponseWriter) (code int, err error)
	// Detach prepares a GET with the given header that shares no state with the client's request. If that
	// request's body has a method Whole() []byte, it keeps its method and that body.
	Detach(ctx context.Context, header http.Header, w http.ResponseWriter) Fetch
	// Outer returns a function, safe on any goroutine, that gives the Cache-Control which handlers
	// outside the cache add to a response.
	Outer() func(code int, header http.Header) []string
	// SendBytes writes part of the response, in as few writes as is safe.
	SendBytes(p []byte) (int, error)
	// SendFile writes n bytes of the response from the file's offset.
	SendFile(file *os.File, n int64) (int64, error)
	// Note is told the outcome just before the response's header is written.
	Note(report status.Report)
}

// bodySender is a Site with a faster way to send a whole body, which has a Content-Length and never changes.
type bodySender interface {
	SendBody(body []byte) (int, error)
}

// Fetch is a detached request to the origin.
type Fetch interface {
	// Run writes the origin's response. With an error it returns the status that the error stands for.
	Run() (code int, err error)
	// Answered is called on Run's goroutine before the leader learns of a response or an error.
	Answered()
	// Adopt is called on the leader's goroutine, to make the fetch part of the leader's log.
	Adopt()
}
