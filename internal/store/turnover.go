package store

import (
	"runtime"
	"runtime/metrics"
	"sync/atomic"
)

const (
	minTurnoverBody = 32 << 10
	minTurnover     = 8 << 20
)

// turnover collects garbage early while large bodies pass through memory. Go would wait for the heap to
// double, which with the bodies in progress is far past max_memory, though bodies cost it nothing to scan.
type turnover struct {
	bytes      atomic.Int64
	collecting atomic.Bool
}

func (t *turnover) add(size, maxMemory int64) {
	if size < minTurnoverBody || t.bytes.Add(size) < max(maxMemory/4, minTurnover) {
		return
	}
	// Where much of the heap is not bodies, a collection is dear, and Go's own pace stands.
	scanned := []metrics.Sample{{Name: "/gc/scan/total:bytes"}}
	metrics.Read(scanned)
	if uint64(t.bytes.Load()) < 2*scanned[0].Value.Uint64() || !t.collecting.CompareAndSwap(false, true) {
		return
	}
	t.bytes.Store(0)
	go func() {
		defer t.collecting.Store(false)
		runtime.GC()
	}()
}
