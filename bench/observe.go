package main

import (
	"fmt"
	"math"
	"net/http"

	"github.com/corral/corral/internal/report"
)

func readReport(l *lab, s *server) (observed report.Observed, err error) {
	err = callAdmin(l, s, http.MethodGet, "/corral/report", "", &observed)
	return observed, err
}

// measureObserving compares the rate under observe with that of no Corral, and the forecast with what the cache then does.
func measureObserving(l *lab) error {
	servers, err := l.start(caddyPlan(l, "observe", "", "collapsed_forwarding observe\n"+proxyLine, false), caddyPlan(l, "reverse_proxy", "", proxyLine, false))
	if err != nil {
		return err
	}
	if _, err := l.race(workload{title: "1,000 pages of 40 KB", path: path("html", 40_000), name: "math.random(0, 999)"}, servers...); err != nil {
		return err
	}
	observed, err := readReport(l, servers[0])
	if err != nil {
		return err
	}
	fmt.Printf("Of %d requests, %d were compared and %d skipped\n", observed.Forecast.Requests, observed.Compared, observed.NotCompared["busy"])
	l.stopAll()
	return nil
}

// forecastOf replays traffic under observe, and returns how many origin requests that foresees.
func forecastOf(l *lab, t traffic) (int64, error) {
	defer l.stopAll()
	servers, err := l.start(replayedCorral(l, "observe", t.compresses))
	if err != nil {
		return 0, err
	}
	if _, err := replayAt(l, servers[0], t.requests); err != nil {
		return 0, err
	}
	observed, err := readReport(l, servers[0])
	return observed.Forecast.OriginRequests, err
}

func percentOf(difference int64, all int) float64 {
	return 100 * math.Abs(float64(difference)) / float64(all)
}
