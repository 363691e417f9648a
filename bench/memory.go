package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// connectionAllowance is the memory, in MiB, that a client's connection may take beside max_memory.
const connectionAllowance = 160.0 / 1024

// caddyAllowance is the same for Caddy itself.
const caddyAllowance = 65

// memoryLoad is one way to press on max_memory. Its run returns a remark for the printed line.
type memoryLoad struct {
	name, title string
	connections int // of clients, at the peak
	limit       int // its own max_memory, if it does not follow -memory
	run         func(l *lab, s *server, limit int) (remark string, err error)
	plan        func(l *lab, options string) (plan, error) // nil for the one-line set-up
}

var memoryLoads = []memoryLoad{
	{"small", "4 KiB objects", fillConnections, 0, scan(4 << 10), nil},
	{"large", "4 MiB objects", fillConnections, 0, scan(4 << 20), nil},
	{"misses", "100 misses of 30 MiB at once", largeMisses, 0, missTogether, nil},
	{"stalled", "2,000 stalled readers of 4 MiB", 2000 + fillConnections, 0, stall{readers: 2000, size: 4 << 20}.run, nil},
	{"hits", "hits on a full store", rateConnections + fillConnections, 0, hitFullStore, nil},
	{"pinned", "150 stalled readers, each of its own 8 MiB", 150 + fillConnections, 64 << 20, stall{readers: 150, size: 8 << 20, distinct: true}.run, nil},
	{"fragments", "100 stalled readers of eight stored fragments of 1 MiB", pageReaders, 64 << 20, stallOnPages("public"), withRoute("esi")},
	{"corners", "100 stalled readers of eight private fragments of 1 MiB", pageReaders, 64 << 20, stallOnPages("private"), withRoute("esi")},
	{"slowpages", "40 pages of 250 slow fragments", slowPageClients, 64 << 20, askSlowPages, withRoute("esi")},
	{"queries", "500 equal queries of 640 KiB", queryClients, 64 << 20, askEqualQueries, withRoute(queriesBlock)},
	{"everything", "every feature at once", mixedConnections, 0, pressEverything, withEverything},
}

// memoryRun is a workload at one max_memory.
type memoryRun struct {
	load  memoryLoad
	limit int
}

func memoryLoadNames() string {
	var names []string
	for _, load := range memoryLoads {
		names = append(names, load.name)
	}
	return strings.Join(names, ",")
}

// planMemoryRuns reads the flags -memory and -workloads.
func planMemoryRuns(sizes, names string) ([]memoryRun, error) {
	var runs, once []memoryRun
	var loads []memoryLoad
	for name := range strings.SplitSeq(names, ",") {
		switch i := slices.IndexFunc(memoryLoads, func(load memoryLoad) bool { return load.name == name }); {
		case i < 0:
			return nil, fmt.Errorf("accepted: -workloads with any of %s", memoryLoadNames())
		case memoryLoads[i].limit > 0:
			once = append(once, memoryRun{memoryLoads[i], memoryLoads[i].limit})
		default:
			loads = append(loads, memoryLoads[i])
		}
	}
	for size := range strings.SplitSeq(sizes, ",") {
		limit, err := humanize.ParseBytes(size)
		if err != nil || limit < 64<<20 {
			return nil, fmt.Errorf("accepted: -memory with sizes of 64MiB or more, not %q", size)
		}
		for _, load := range loads {
			runs = append(runs, memoryRun{load, int(limit)})
		}
	}
	return append(runs, once...), nil
}

func measureMemory(l *lab) error {
	for _, r := range l.memoryRuns {
		if err := r.measure(l); err != nil {
			return fmt.Errorf("%s: %w", r.load.title, err)
		}
		l.stopAll()
	}
	return nil
}

func (r memoryRun) measure(l *lab) error {
	options := fmt.Sprint("max_memory ", r.limit)
	p := corral(l, options)
	if r.load.plan != nil {
		var err error
		if p, err = r.load.plan(l, options); err != nil {
			return err
		}
	}
	servers, err := l.start(p)
	if err != nil {
		return err
	}
	s := servers[0]
	if err := l.get(s.url(path("private", 1)), 1, nil); err != nil {
		return err
	}
	idle, peakFiles := s.memory("VmRSS"), watchMemoryFiles(s)
	remark, err := r.load.run(l, s, r.limit)
	peak := peakFiles() + s.memory("VmHWM")
	if err != nil {
		return err
	}
	var stats struct{ Entries int }
	if err := callAdmin(l, s, http.MethodGet, "/corral/stats", "", &stats); err != nil {
		return err
	}
	limit := float64(r.limit) / (1 << 20)
	fmt.Printf("max_memory %.0f MiB, %s: idle %.0f MiB, peak %.0f MiB of %.0f allowed, %d connections; "+
		"%.2f times max_memory above idle, %.2f without 160 KiB a connection; %d objects held; %s\n",
		limit, r.load.title, idle, peak, 1.5*limit+caddyAllowance+connectionAllowance*float64(r.load.connections), r.load.connections,
		(peak-idle)/limit, (peak-idle-connectionAllowance*float64(r.load.connections))/limit, stats.Entries, remark)
	return nil
}

// watchMemoryFiles samples the files in memory until peak is called, as the kernel keeps no high-water mark for them.
func watchMemoryFiles(s *server) (peak func() float64) {
	stop, result := make(chan struct{}), make(chan float64)
	go func() {
		var most float64
		for ticks := time.Tick(250 * time.Millisecond); ; {
			select {
			case <-ticks:
				most = max(most, s.memoryFiles())
			case <-stop:
				result <- max(most, s.memoryFiles())
				return
			}
		}
	}()
	return func() float64 {
		close(stop)
		return <-result
	}
}

func callAdmin(l *lab, s *server, method, path, body string, result any) error {
	request, err := http.NewRequestWithContext(l.ctx, method, "http://"+s.admin+path, strings.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s %s: got %d", method, path, response.StatusCode)
	}
	return json.NewDecoder(response.Body).Decode(result)
}
