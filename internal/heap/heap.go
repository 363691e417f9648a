// Package heap paces Go's garbage collector by what the cache may hold.
//
// Go lets the heap double between collections, which for a full cache is twice max_memory. The pacer lowers the
// collector's percentage so that the cache's bytes get a fixed allowance, while the rest of the process keeps its
// doubling. It never sets a memory limit, so no mistake here can make the collector run without pause.
package heap

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

const (
	minPercent, defaultPercent = 10, 100
	// minHeadroom keeps a small cache from making collections frequent.
	minHeadroom = 8 << 20
)

// Load is what the cache has on the heap, and how far that may grow with its garbage, in bytes.
type Load struct{ Held, Allowance int64 }

// Pacer adjusts the collector after each collection. A nil Pacer does nothing.
type Pacer struct {
	load func() Load

	mu      sync.Mutex // guards both below
	percent int
	stopped bool
}

// Start returns nil if the operator has set GOGC or GOMEMLIMIT. A process has one pacer at a time.
func Start(load func() Load) *Pacer {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return nil
	}
	p := &Pacer{load: load, percent: defaultPercent}
	p.watch()
	return p
}

// watch has adjust run once the next collection has found a piece of garbage.
func (p *Pacer) watch() {
	runtime.AddCleanup(new([32]byte), func(p *Pacer) {
		if p.adjust() {
			p.watch()
		}
	}, p)
}

func read(names ...string) []int64 {
	samples, values := make([]metrics.Sample, len(names)), make([]int64, len(names))
	for i, name := range names {
		samples[i].Name = name
	}
	metrics.Read(samples)
	for i, sample := range samples {
		values[i] = int64(sample.Value.Uint64())
	}
	return values
}

// adjust reports whether the pacer is still running.
func (p *Pacer) adjust() bool {
	sizes := read("/gc/heap/live:bytes", "/gc/scan/heap:bytes", "/gc/scan/stack:bytes")
	percent := percentFor(p.load(), sizes[0], sizes[1], sizes[2])
	p.mu.Lock()
	defer p.mu.Unlock()
	// A change stops the world, so small ones wait.
	if !p.stopped && (percent < p.percent-2 || percent > p.percent+2) {
		p.percent = percent
		debug.SetGCPercent(percent)
	}
	return !p.stopped
}

// percentFor returns by how much the heap may grow until the next collection. The rest of the process counts only
// as far as it holds pointers, which is what makes collecting dear. Beyond that it may well be bodies that died
// during the collection.
func percentFor(load Load, live, scanned, stacks int64) int {
	rest := min(max(live-load.Held, 0), scanned)
	// Small objects are dear to collect, and leave no gaps between them, so they get a tenth more.
	allowance := load.Allowance + min(scanned-rest, load.Allowance/10)
	growth := max(allowance-(live-rest), minHeadroom) + rest + stacks
	return int(min(max(100*growth/max(live+stacks, 1), minPercent), defaultPercent))
}

// MakeRoom collects first if a large allocation would pass the collector's goal. Go would collect only
// afterwards, and so hold both the garbage and the new body. Where collecting is dear, it leaves that to Go.
func (p *Pacer) MakeRoom(size int64) {
	if p == nil || size < p.load().Allowance/32 {
		return
	}
	sizes := read("/memory/classes/heap/objects:bytes", "/gc/heap/goal:bytes", "/gc/heap/live:bytes", "/gc/scan/total:bytes")
	switch used, goal, live, scanned := sizes[0], sizes[1], sizes[2], sizes[3]; {
	case used+size <= goal:
	case size > scanned:
		// The free pages may be too scattered for a body of this size.
		debug.FreeOSMemory()
	case used-live > scanned/2:
		runtime.GC()
	}
}

// Stop gives the collector its own pace back.
func (p *Pacer) Stop() {
	if p == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stopped = true; p.percent != defaultPercent {
		debug.SetGCPercent(defaultPercent)
	}
}
