package main

import "fmt"

// measureAgainst races this build with another, side by side, on an empty store and a full one.
func measureAgainst(l *lab) error {
	if l.other == "" {
		fmt.Println("skipped: it needs -against")
		return nil
	}
	misses := workload{path: path("public", 1<<10), name: `run .. "-" .. n`}
	for _, store := range []struct {
		state, options string
		filling        int // seconds
	}{{"empty", "max_memory 8GiB", 0}, {"full", "max_memory 128MiB", 15}} {
		this, other := corral(l, store.options), corral(l, store.options)
		other.name, other.args[0] = "the other", l.other
		servers, err := l.start(this, other)
		if err != nil {
			return err
		}
		hits := hitsOf(1 << 10)
		hits.title = "hits, store " + store.state
		misses.title, misses.warmUp = "misses, store "+store.state, store.filling
		order := []workload{hits, misses}
		if store.filling > 0 {
			order = []workload{misses, hits}
		}
		for _, w := range order {
			if _, err := l.race(w, servers...); err != nil {
				return err
			}
		}
		l.stopAll()
	}
	return nil
}
