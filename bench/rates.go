package main

import (
	"fmt"

	"github.com/dustin/go-humanize"
)

var hitSizes = []int{1 << 10, 100 << 10, 1 << 20}

var respondLine = fmt.Sprintf("respond %q", filler[:hitSizes[0]])

func hitsOf(size int) workload {
	return workload{title: humanize.IBytes(uint64(size)), path: path("public", size), hits: true}
}

func measureHits(l *lab) error {
	respond := caddyPlan(l, "respond", "", respondLine, false)
	servers, err := l.start(corral(l, ""), nginx(false, hitSizes[1]), varnish(), respond)
	if err != nil {
		return err
	}
	var rows []row
	for _, size := range hitSizes {
		r, err := l.race(hitsOf(size), servers...)
		if err != nil {
			return err
		}
		rows, servers = append(rows, r), servers[:3]
	}
	return drawChart(l, rows)
}

// measureTLS leaves out Varnish, which has no TLS of its own.
func measureTLS(l *lab) error {
	respond := caddyPlan(l, "respond", "", respondLine, true)
	servers, err := l.start(batchingCorral(l, true), caddyPlan(l, "Corral", "", "collapsed_forwarding\n"+proxyLine, true), nginx(true), respond)
	if err != nil {
		return err
	}
	for _, size := range hitSizes {
		if _, err := l.race(hitsOf(size), servers...); err != nil {
			return err
		}
		servers = servers[:3]
	}
	return nil
}

func measureCompression(l *lab) error {
	servers, err := l.start(
		caddyPlan(l, "compress", "", "collapsed_forwarding {\ncompress\n}\n"+proxyLine, false),
		caddyPlan(l, "encode gzip", "", "encode gzip\ncollapsed_forwarding\n"+proxyLine, false))
	if err != nil {
		return err
	}
	_, err = l.race(workload{title: "100 KiB of HTML", path: path("html", 100<<10), header: "Accept-Encoding: gzip", hits: true}, servers...)
	return err
}

func measureMisses(l *lab) error {
	return raceAfresh(l,
		workload{title: "uncacheable, 1 KiB", path: path("private", 1<<10)},
		workload{title: "distinct URLs, 1 KiB", path: path("public", 1<<10), name: `run .. "-" .. n`, warmUp: 25},
		workload{title: "the same, with Vary and three tags", path: path("tagged", 1<<10), name: `run .. "-" .. n`, warmUp: 25})
}

// measureMix gives a key the chance 1/rank, as in Zipf's law with exponent 1.
func measureMix(l *lab) error {
	return raceAfresh(l, workload{
		title: "Zipf over a million keys, 10 KiB", path: path("public", 10<<10), name: "math.floor(1000000 ^ math.random())", warmUp: 15,
	})
}

// raceAfresh starts empty servers for each workload.
func raceAfresh(l *lab, workloads ...workload) error {
	plans := []plan{corral(l, ""), caddyPlan(l, "reverse_proxy", "", proxyLine, false), nginx(false), varnish()}
	for _, w := range workloads {
		servers, err := l.start(plans...)
		if err != nil {
			return err
		}
		if _, err := l.race(w, servers...); err != nil {
			return err
		}
		l.stopAll()
	}
	return nil
}

// measureMillion spreads the hits evenly over all that each Caddy holds.
func measureMillion(l *lab) error {
	const size = 100
	counts := []int{100_000, 1_000_000}
	servers, err := l.start(corral(l, "max_memory 4GiB"), corral(l, "max_memory 4GiB"))
	if err != nil {
		return err
	}
	for i, count := range counts {
		if err := l.fill(servers[i], size, 0, count); err != nil {
			return err
		}
	}
	fetched := l.origin.requests.Load()
	var rates [2][]float64
	var costs []float64
	for round := range l.rounds {
		for i, count := range counts {
			// Long enough for the larger heap to be collected too.
			rate, err := l.rate(servers[i], workload{path: path("public", size), name: fmt.Sprintf("math.random(0, %d)", count-1)}, 4*l.seconds)
			if err != nil {
				return err
			}
			rates[i] = append(rates[i], rate)
		}
		costs = append(costs, rates[0][round]/rates[1][round])
	}
	fmt.Printf("among 100,000: %.0f/s; among a million: %.0f/s; a hit costs %.2f times as much; %d requests missed\n",
		median(rates[0]), median(rates[1]), median(costs), l.origin.requests.Load()-fetched)
	return nil
}
