package main

import (
	"io"
	"net/http"
	"regexp"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/collapse"
)

func _(v cache.Cache) {
	var _ func() = v.Close
	var _ func(cache.Limits, *zap.Logger) = v.Configure
	_ = v.Entries(nil, *new(string), *new(int))
	*new(int) = v.Invalidate(nil)
	v.LimitOrigins(nil)
	_ = v.Purge(nil)
	var _ func(http.ResponseWriter, *http.Request, cache.Request) error = v.Serve
	v.SetDisk(nil)
	v.SetFleet(nil)
	_ = v.Stats()
	_ = v.TakeOverMemory()
	_ = v.Top(0, *new(int))
	var _ func(string) bool = v.UsesFeed
}

func _(v cache.Encoder) {
	_ = v.Coding
	var _ func([]string) bool = v.Coding.Covers
	var _ func() string = v.Coding.String
	var _ *func(to io.Writer, body []byte) error = &v.Encode
}

func _(v cache.Fetch) {
	var same interface {
		Adopt()
		Answered()
		Run() (int, error)
	} = v
	v = same
}

func _(v cache.Limits) {
	var _ *int64 = &v.MaxMemory
	var _ *int64 = &v.MaxObjectSize
	var _ *int64 = &v.MaxSpool
}

func _(v cache.Request) {
	var _ **cache.Route = &v.Route
	var _ *cache.Site = &v.Site
	var _ *string = &v.OriginalURI
	var _ *string = &v.KeyExtra
	var _ *bool = &v.Bypass
	var _ *time.Duration = &v.RefreshWindow
	_ = v.Leniency
	var _ *time.Duration = &v.Leniency.MaxStale
	var _ *time.Duration = &v.Leniency.StaleWhileRevalidate
	var _ *cache.Channels = &v.Channels
}

func _(v cache.Route) {
	var _ *string = &v.ID
	var _ *string = &v.FleetID
	var _ *bool = &v.Collapse
	var _ *collapse.Patience = &v.Patience
	_ = v.Policy
	var _ *bool = &v.Policy.RefuseSetCookie
	_ = v.Policy.Patterns
	var _ **regexp.Regexp = &v.Policy.Patterns[0].Match
	var _ *time.Duration = &v.Policy.Patterns[0].Min
	var _ *time.Duration = &v.Policy.Patterns[0].Max
	var _ *float64 = &v.Policy.Patterns[0].Percent
	var _ *time.Duration = &v.Policy.DefaultTTL
	var _ *time.Duration = &v.Policy.MaxTTL
	var _ *time.Duration = &v.Policy.ForceTTL
	var _ *time.Duration = &v.Policy.NegativeTTL
	var _ *[]int = &v.Policy.NegativeStatuses
	_ = v.Policy.IgnoreCookies
	var _ func(string) bool = v.Policy.IgnoreCookies.Match
	var _ func() error = v.Policy.IgnoreCookies.Validate
	_ = v.Policy.Cookies
	var _ []string = v.Policy.Cookies.Session
	var _ []string = v.Policy.Cookies.Strip
	*new([]string) = v.Policy.Cookies.Apply(*new([]string), secondArgument(v.Policy.Cookies.Apply))
	var _ func() bool = v.Policy.Cookies.IsZero
	_ = v.Policy.ESI
	var _ func([]string, string) bool = v.Policy.ESI.Marks
	_ = v.Policy.Ignored
	var _ *[]string = &v.Policy.Ignored[0].Directives
	var _ *[]int = &v.Policy.Ignored[0].Statuses
	var _ *bool = &v.Policy.PassUnmarked
	*new(bool) = v.Policy.Guesses(nil, *new(int), *new(string))
	var _ func(string, int) bool = v.Policy.Ignores
	_ = v.Policy.Judge(nil)
	var _ func(http.Header, string) bool = v.Policy.Personal
	_ = v.Queries
	var _ *int64 = &v.Queries.MaxBody
	var _ *[]string = &v.Queries.Methods
	_ = v.Query
	_ = v.Query.Ignore
	var _ *bool = &v.Query.Sort
	*new(bool) = v.Query.Equal(v.Query)
	var _ func(string) string = v.Query.Query
	var _ func(string) string = v.Query.URI
	var _ *int64 = &v.Slice
	var _ *bool = &v.HonorClient
	var _ *[]cache.Encoder = &v.Encoders
	var _ **zap.Logger = &v.Log
}

func _() {
	var _ *error = &cache.ErrBroken
	var _ *error = &cache.ErrUnhandled
	var _ func(cache.Limits, *zap.Logger) (*cache.Cache, error) = cache.New
}
