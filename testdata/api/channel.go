package main

import (
	"context"
	"net/http"
	"net/url"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/channel"
)

func _(v channel.Channel) {
	_ = v.Coverage()
	var _ func([]string, []string) time.Time = v.LastEvent
}

func _(v channel.Config) {
	var _ *int = &v.MaxChannels
	var _ *[]channel.Source = &v.Pinned
	var _ *func(channel.Source) http.RoundTripper = &v.Transport
	var _ *func(feed string) bool = &v.InUse
	var _ *func(feed string, locators []string, groups []string) = &v.OnEvents
	_ = v.OnState
	v.Shapes = append(v.Shapes, cache.Route{}.Query)
	var _ **zap.Logger = &v.Log
}

func _(v channel.Hub) {
	var _ func() = v.Close
	var _ func(channel.Config) = v.Configure
	var _ func(channel.Source) *channel.Channel = v.Follow
	var _ func(channel.Source) *channel.Channel = v.Following
	_ = v.Report()
}

func _(v channel.Publisher) {
	var _ *string = &v.Name
	_ = v.Log
	var _ *time.Duration = &v.Precision
	var _ *time.Duration = &v.Lifetime
	var _ *<-chan struct{} = &v.Stopping
	var _ func(context.Context, []string) error = v.Publish
	var _ func(http.ResponseWriter, *http.Request, url.URL) error = v.ServeFeed
}

func _(v channel.Source) {
	var _ *string = &v.URL
	var _ *string = &v.Via
}

func _() {
	var _ *error = &channel.ErrBadEvent
}
