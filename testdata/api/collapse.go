package main

import (
	"context"
	"io"
	"time"

	"github.com/corral/corral/collapse"
)

func _(v collapse.Attempt[complex64]) {
	var _ func() bool = v.Claim
	var _ func() = v.Close
	var _ func() context.Context = v.Context
	var _ func() = v.Discard
	var _ func(error) = v.Fail
	var _ func(error) = v.Finish
	var _ func(complex64) = v.Inform
	var _ func(collapse.OrphanLimit) = v.LimitOrphan
	var _ func(string) = v.Move
	var _ func() func() = v.Pause
	var _ func(complex64, *collapse.Body) = v.Publish
	var _ func() int = v.Seats
	var _ func() bool = v.Successor
}

func _(v collapse.Body) {
	var _ func(error) = v.Break
	var _ func() ([]byte, error) = v.Bytes
	var _ func() error = v.Complete
	var _ func() (int64, bool) = v.Held
	var _ func() = v.Release
	var _ func(func() (collapse.File, error)) = v.SpoolTo
	var _ func() collapse.File = v.Spooled
	var _ func([]byte) (int, error) = v.Write
}

func _(v collapse.File) {
	var same interface {
		Close() error
		ReadAt([]byte, int64) (int, error)
		Write([]byte) (int, error)
	} = v
	v = same
}

func _(v collapse.Group[complex64]) {
	var _ func(collapse.Patience, time.Duration) *collapse.Seat[complex64] = v.Alone
	var _ func(string) *collapse.Seat[complex64] = v.Follow
	var _ func(string, collapse.Patience, time.Duration) *collapse.Seat[complex64] = v.Join
}

func _(v collapse.Limits) {
	var _ *int64 = &v.BodyMemory
	var _ *int64 = &v.Memory
	var _ *int64 = &v.Spool
	var _ *func(error) = &v.OnError
}

func _(v collapse.OrphanLimit) {
	var same interface {
		Enter() bool
		Expires() time.Time
		Leave()
	} = v
	v = same
}

func _(v collapse.Outcome) {
	_ = (*int)(&v)
}

func _(v collapse.Patience) {
	var _ *time.Duration = &v.Timeout
	var _ *time.Duration = &v.Delay
	var _ *int = &v.Retries
}

func _(v collapse.Reader) {
	var _ func(context.Context, int64) (int64, error) = v.AwaitLength
	var _ func() (int64, error) = v.Filled
	var _ func(context.Context, int64, func()) ([]byte, error) = v.Next
	var _ func(int64) = v.SkipTo
}

func _(v collapse.Result[complex64]) {
	var _ *collapse.Outcome = &v.Outcome
	var _ *complex64 = &v.Reply
	var _ **collapse.Reader = &v.Body
	var _ *bool = &v.Own
	var _ *bool = &v.Late
	var _ *error = &v.Err
}

func _(v collapse.Seat[complex64]) {
	var _ func() *collapse.Seat[complex64] = v.Decline
	var _ func() bool = v.Leads
	var _ func() = v.Leave
	var _ func(context.Context) *collapse.Attempt[complex64] = v.Start
	var _ func(context.Context) collapse.Result[complex64] = v.Wait
}

func _(v collapse.Space) {
	var _ func(int64) *collapse.Body = v.NewBody
	var _ func(collapse.Limits) = v.SetLimits
	var _ func([]byte) (interface {
		io.ReaderAt
		io.Closer
	}, error) = v.Spool
	var _ func() (int64, int64) = v.Used
}

func _() {
	const _ collapse.Outcome = collapse.Answered
	var _ *error = &collapse.ErrOrphan
	var _ *error = &collapse.ErrSilent
	const _ collapse.Outcome = collapse.Failed
	const _ collapse.Outcome = collapse.Gone
	const _ collapse.Outcome = collapse.Interim
	const _ collapse.Outcome = collapse.Lead
	const _ collapse.Outcome = collapse.Restart
	const _ collapse.Outcome = collapse.Setback
}
