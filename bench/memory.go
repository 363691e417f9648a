package main

import (
	"fmt"

	"github.com/dustin/go-humanize"
)

// measureMemory scans ten times max_memory through the cache, while a tenth of it stays popular.
func measureMemory(l *lab) error {
	const limit, laps = 128 << 20, 20
	for _, size := range []int{4 << 10, 4 << 20} {
		servers, err := l.start(corral(l, fmt.Sprint("max_memory ", limit)))
		if err != nil {
			return err
		}
		s, popular, lap := servers[0], limit/10/size, 10*limit/size/laps
		if err := l.get(s.url(path("public", 1)), 1, nil); err != nil {
			return err
		}
		idle := s.memory("VmRSS")
		for range 4 {
			if err := l.fill(s, size, 0, popular); err != nil {
				return err
			}
		}
		var halfway float64
		var refetched int64
		for i := range laps {
			if err := l.fill(s, size, popular+i*lap, popular+(i+1)*lap); err != nil {
				return err
			}
			fetched := l.origin.requests.Load()
			if err := l.fill(s, size, 0, popular); err != nil {
				return err
			}
			if refetched += l.origin.requests.Load() - fetched; i == laps/2-1 {
				halfway = s.memory("VmHWM") + s.memoryFiles()
			}
		}
		peak := s.memory("VmHWM") + s.memoryFiles()
		fmt.Printf("%s objects: idle %.0f MiB, peak %.0f MiB halfway and %.0f MiB at the end, %.2f times max_memory above idle; "+
			"%.1f%% of the requests for popular objects were hits\n", humanize.IBytes(uint64(size)), idle, halfway, peak,
			(peak-idle)/(limit>>20), 100-100*float64(refetched)/float64(laps*popular))
		l.stopAll()
	}
	return nil
}
