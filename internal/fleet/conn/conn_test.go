package conn_test

import (
	"context"
	"errors"
	"io"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/redistest"
)

func ping(c *conn.Conn) error {
	return c.Promptly(func(ctx context.Context) error { return c.Client.Ping(ctx).Err() })
}

func TestKeysAreThoseOfVersion1(t *testing.T) {
	c := conn.New(conn.Options{Prefix: "p"})
	defer func() { _ = c.Close() }()
	for _, key := range []struct{ got, want string }{
		{c.PointerKey("name"), "p:1:object:{name}"},
		{c.StreamKey("name", "token"), "p:1:object:{name}:token"},
		{c.URLKey("example.com/a?b"), "p:1:url:example.com/a?b"},
		{c.GroupKey("abc"), "p:1:group:ba7816bf8f01cfea414140de5dae2223"},
		{c.PurgeLogKey(), "p:1:log:purges"},
		{c.FeedKey("news"), "p:1:feed:news"},
	} {
		if key.got != key.want {
			t.Errorf("got %s, want %s", key.got, key.want)
		}
	}
}

func TestRequestsCallOnlyInASession(t *testing.T) {
	c := redistest.Start(t).Conn()
	if err := ping(c); !errors.Is(err, conn.ErrAlone) {
		t.Fatalf("before a session: %v", err)
	}
	redistest.Must(t, c.Patiently(c.Reach))
	c.Begin()
	redistest.Must(t, ping(c))
}

func TestWhichErrorsEndASession(t *testing.T) {
	server := redistest.Start(t)
	for _, test := range []struct {
		cause, want error
		connected   bool
	}{
		{redis.Nil, nil, true},
		{errors.New("WRONGTYPE Operation against a key"), conn.ErrLost, true},
		{errors.New("OOM command not allowed"), conn.ErrAlone, true},
		{errors.New("ERR Error running script: -OOM command not allowed"), conn.ErrAlone, true},
		{errors.New("TRYAGAIN Multiple keys request"), conn.ErrAlone, true},
		{errors.New("NOPERM no permissions"), conn.ErrAlone, false},
		{io.EOF, conn.ErrAlone, false},
	} {
		c := server.Conn()
		err := c.CheckError(c.Begin(), test.cause)
		if !errors.Is(err, test.want) || c.State().Connected != test.connected {
			t.Errorf("%v: got %v and %+v", test.cause, err, c.State())
		}
	}
}

func TestLateFailureSparesANewerSession(t *testing.T) {
	c := redistest.Start(t).Conn()
	old := c.Begin()
	c.CutOff(old, io.EOF)
	c.Begin()
	c.CutOff(old, io.EOF)
	if got, want := c.State(), (conn.State{Connected: true, Failures: 1}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestFrozenRedisEndsAWatchedRead(t *testing.T) {
	server := redistest.Start(t)
	options := server.Options()
	options.Timeout = 20 * time.Millisecond
	c := conn.New(options)
	defer func() { _ = c.Close() }()
	s := c.Begin()
	server.Freeze()

	done := c.Watch("stream")
	defer done()
	if _, err := c.Await(t.Context(), s, "stream", "0", 1); !errors.Is(err, conn.ErrAlone) {
		t.Fatalf("got %v", err)
	}
	// Only the ping gives up so soon. The error is noted just after the waits end, so it may not be there yet.
	state := c.State()
	if state.Connected || state.LastErr != nil && state.LastErr.Error() != "no answer within 20ms" {
		t.Errorf("got %+v", state)
	}
}

func TestLastingFaultIsLoggedOnceWithItsCure(t *testing.T) {
	server := redistest.Start(t)
	c := server.Conn()
	core, logs := observer.New(zap.WarnLevel)
	c.SetLog(zap.New(core))
	server.SetACL("-ping")
	for range 3 {
		c.Begin()
		if err := ping(c); !errors.Is(err, conn.ErrAlone) {
			t.Fatalf("got %v", err)
		}
	}
	if logs.Len() != 1 || logs.FilterFieldKey("cure").Len() != 1 {
		t.Errorf("logged %v", logs.All())
	}
}
