// Package feedlog keeps the events of a published cache channel.
package feedlog

import (
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"time"
)

// MaxEvents bounds a log. Dropping events early would break the feed's promise, so more are refused.
const MaxEvents = 5_000_000

// ErrFull reports a log that holds MaxEvents.
var ErrFull = errors.New("the feed holds 5,000,000 events, its limit; shorten its lifetime, or publish groups")

// Event marks one URI stale.
type Event struct {
	Number uint64 // from 1, without gaps
	Time   time.Time
	URI    string
}

// Encode returns an event as every log stores it.
func Encode(at time.Time, uri string) []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(at.UnixMilli())), uri...)
}

// Decode reads a stored event. One too short to read has no time and no URI.
func Decode(number uint64, value []byte) Event {
	const timeSize = 8
	if len(value) < timeSize {
		return Event{Number: number}
	}
	return Event{number, time.UnixMilli(int64(binary.BigEndian.Uint64(value))), string(value[timeSize:])}
}

// Extent says which events a log holds.
type Extent struct {
	ID          string    // changes if the log is lost and begins again
	First, Last uint64    // First is Last+1 when it holds none
	Oldest      time.Time // of event First
}

// HasRoom reports whether n more events stay within MaxEvents.
func (e Extent) HasRoom(n int) bool { return e.Last+1-e.First+uint64(n) <= MaxEvents }

// Log is a durable sequence of events.
type Log interface {
	// Append returns once the events are durable. It stores all or none.
	Append(ctx context.Context, uris []string, now time.Time) error
	Extent(ctx context.Context) (Extent, error)
	// Read returns the events from first to last, oldest first.
	Read(ctx context.Context, extent Extent, first, last uint64) ([]Event, error)
	// Trim drops events from before the given time.
	Trim(ctx context.Context, before time.Time) error
	// Grown returns a channel that closes when an event is next appended.
	Grown() <-chan struct{}
}

// Bell implements Log's Grown. The zero value is ready for use.
type Bell struct {
	mu   sync.Mutex // guards rung
	rung chan struct{}
}

// Grown returns a channel that the next Ring closes.
func (b *Bell) Grown() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.rung == nil {
		b.rung = make(chan struct{})
	}
	return b.rung
}

// Ring wakes everyone who waits.
func (b *Bell) Ring() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.rung != nil {
		close(b.rung)
		b.rung = nil
	}
}
