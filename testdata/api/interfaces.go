package main

import (
	"context"
	"net/http"
	"os"
	"time"

	"github.com/corral/corral/cache"
)

// These interfaces each mention a type from internal/. T stands for it, and is inferred from the method.

type channelOf[T any] interface {
	Coverage() T
	LastEvent([]string, []string) time.Time
}

func sameChannel[T any](_ func() T, v channelOf[T]) channelOf[T] { return v }

func _(v cache.Channel) cache.Channel { return sameChannel(v.Coverage, v) }

type channelsOf[T any] interface {
	Follow(*T) (cache.Channel, string, time.Duration)
}

func sameChannels[T any](_ func(*T) (cache.Channel, string, time.Duration), v channelsOf[T]) channelsOf[T] {
	return v
}

func _(v cache.Channels) cache.Channels { return sameChannels(v.Follow, v) }

type siteOf[T any] interface {
	Detach(context.Context, http.Header, http.ResponseWriter) cache.Fetch
	Note(T)
	Outer() func(int, http.Header) []string
	Pass(http.ResponseWriter) (int, error)
	SendBytes([]byte) (int, error)
	SendFile(*os.File, int64) (int64, error)
	Sender() (string, string)
}

func sameSite[T any](_ func(T), v siteOf[T]) siteOf[T] { return v }

func _(v cache.Site) cache.Site { return sameSite(v.Note, v) }
