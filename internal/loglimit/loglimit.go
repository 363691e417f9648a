// Package loglimit bounds the rate at which one warning or error is logged.
package loglimit

import (
	"sync"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// Each message is logged burst times in an interval.
const (
	burst    = 10
	interval = time.Minute
)

// Limiter counts messages for any number of loggers. Messages must be constants. The zero value is ready for use.
type Limiter struct {
	mu       sync.Mutex // guards messages
	messages map[string]*tally
}

type tally struct {
	since           time.Time
	logged, dropped int
}

// Wrap returns a logger that drops repeats. The next line that it lets through says how many.
func (l *Limiter) Wrap(log *zap.Logger) *zap.Logger {
	return log.WithOptions(zap.WrapCore(func(inner zapcore.Core) zapcore.Core { return core{inner, l} }))
}

func (l *Limiter) admit(message string, now time.Time) (dropped int, admitted bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	t := l.messages[message]
	if t == nil {
		if t = new(tally); l.messages == nil {
			l.messages = map[string]*tally{}
		}
		l.messages[message] = t
	}
	if now.Sub(t.since) >= interval {
		t.since, t.logged = now, 0
	}
	if t.logged == burst {
		t.dropped++
		return 0, false
	}
	dropped, t.dropped, t.logged = t.dropped, 0, t.logged+1
	return dropped, true
}

type core struct {
	zapcore.Core
	limiter *Limiter
}

func (c core) With(fields []zapcore.Field) zapcore.Core { return core{c.Core.With(fields), c.limiter} }

func (c core) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if entry.Level < zapcore.WarnLevel {
		return c.Core.Check(entry, checked)
	}
	switch dropped, admitted := c.limiter.admit(entry.Message, entry.Time); {
	case !admitted:
		return checked
	case dropped > 0:
		return c.Core.With([]zapcore.Field{zap.Int("repeats_dropped", dropped)}).Check(entry, checked)
	}
	return c.Core.Check(entry, checked)
}
