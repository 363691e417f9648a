// Command bench measures Corral beside nginx, Varnish and plain Caddy, all on loopback.
// docs/performance.md has the method. Run it from the top of the checkout:
//
//	go run ./bench
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// suite is a group of measurements that share their servers.
type suite struct {
	name string
	run  func(*lab) error
}

var suites = []suite{
	{"replay", measureReplays},
	{"site", measureSite},
	{"outage", measureOutage},
	{"hits", measureHits},
	{"tls", measureTLS},
	{"batch", measureBatching},
	{"compress", measureCompression},
	{"misses", measureMisses},
	{"zipf", measureMix},
	{"herd", measureHerds},
	{"million", measureMillion},
	{"memory", measureMemory},
	{"orphans", measureOrphans},
	{"observe", measureObserving},
	{"sites", measureManySites},
	{"limit", measureLimit},
	{"slices", measureSlices},
	{"esi", measureESI},
	{"channels", measureChannels},
	{"disk", measureDisk},
	{"fleet", measureFleet},
	{"posts", measurePosts},
	{"against", measureAgainst},
}

func main() {
	var l lab
	var names []string
	for _, s := range suites {
		names = append(names, s.name)
	}
	only := flag.String("only", strings.Join(names, ","), "the suites to run")
	flag.IntVar(&l.rounds, "rounds", 11, "rounds of each measurement")
	flag.IntVar(&l.seconds, "seconds", 2, "the length of a round")
	flag.StringVar(&l.caddy, "caddy", "", "a Caddy with Corral; by default one is built")
	flag.StringVar(&l.other, "against", "", "another build of Corral, for the suite against")
	flag.StringVar(&l.chart, "chart", "", "write a chart of the hit rates to this SVG file")
	flag.StringVar(&l.trace, "trace", "", "page numbers of 32 bits, big-endian, for the suite replay; may be .xz")
	flag.StringVar(&l.traffic, "traffic", "", "replay only the traffic with this in its name")
	sizes := flag.String("memory", "128MiB,1GiB", "the values of max_memory, for the suite memory")
	loads := flag.String("workloads", memoryLoadNames(), "the workloads of the suite memory")
	flag.Parse()

	var err error
	if l.memoryRuns, err = planMemoryRuns(*sizes, *loads); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}

	var chosen []suite
	for name := range strings.SplitSeq(*only, ",") {
		i := slices.Index(names, name)
		if i < 0 || l.rounds < 1 || l.seconds < 1 {
			fmt.Fprintf(os.Stderr, "bench: accepted: -only with any of %s, and -rounds and -seconds of 1 or more\n", strings.Join(names, ","))
			os.Exit(2)
		}
		chosen = append(chosen, suites[i])
	}
	if err := l.run(chosen); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (l *lab) run(chosen []suite) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	for _, program := range []string{"wrk", "h2load", "nginx", "varnishd", "redis-server"} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%w; on Debian, install wrk nghttp2-client nginx-light varnish redis-server, and put /usr/sbin on the PATH", err)
		}
	}
	if l.dir, err = os.MkdirTemp("", "corral-bench-"); err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(l.dir) }()
	if l.caddy == "" {
		l.caddy = filepath.Join(l.dir, "caddy")
		if output, err := exec.CommandContext(ctx, "go", "build", "-o", l.caddy, "./cmd/caddy").CombinedOutput(); err != nil {
			return fmt.Errorf("cannot build Caddy: %w\n%s", err, output)
		}
	}
	if err := writeCertificate(l); err != nil {
		return err
	}
	if l.origin, err = startOrigin(); err != nil {
		return err
	}
	for _, s := range chosen {
		fmt.Printf("\n## %s\n\n", s.name)
		var cancel context.CancelFunc
		l.ctx, cancel = context.WithTimeout(ctx, 30*time.Minute)
		err := s.run(l)
		l.stopAll()
		cancel()
		if err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return nil
}
