package disk

import (
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/time/rate"
)

// notifier is how any part of the tier wakes the writer or logs a fault.
type notifier struct {
	dir      string
	log      atomic.Pointer[zap.Logger]
	logLimit rate.Sometimes
	wake     chan struct{}
}

func (n *notifier) wakeWriter() {
	select {
	case n.wake <- struct{}{}:
	default:
	}
}

func (n *notifier) logError(problem string, err error) {
	n.logLimit.Do(func() { n.log.Load().Error(problem, zap.String("directory", n.dir), zap.Error(err)) })
}
