package traffic

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// Order is what URLs are ranked by.
type Order int

// The orders.
const (
	ByOrigin   Order = iota // time at the origin
	ByRequests              // from clients
	ByBytes                 // sent to clients
	orders
)

var orderWords = [orders]string{"origin", "requests", "bytes"}

// ParseOrder takes an order's word, or "" for the default.
func ParseOrder(word string) (Order, error) {
	i := slices.Index(orderWords[:], cmp.Or(word, orderWords[ByOrigin]))
	if i < 0 {
		return 0, fmt.Errorf("by: bad value %q; accepted: origin, requests or bytes", word)
	}
	return Order(i), nil
}

// tally is all that the sketches know of one URL.
type tally struct {
	url       string
	counts    [counters]int64
	splitters []splitter
}

func (t *tally) requests() (sum int64) {
	for _, count := range t.counts[firstOutcome:firstReason] {
		sum += count
	}
	return sum
}

func (t *tally) weight(by Order) int64 {
	return [orders]int64{t.counts[originTime], t.requests(), t.counts[sentBytes]}[by]
}

// addPeriod adds a period's figures. Each sketch has seen the end of the same stream, so the highest count is truest.
func addPeriod(tallies map[string]*tally, p *period) {
	highest := map[string]*[counters]int64{}
	for by := range p {
		sums := map[string]*[counters]int64{} // two spellings of a URL have a row each
		for r := range p[by].rows {
			if tallies[r.url] == nil {
				tallies[r.url] = &tally{url: r.url}
			}
			if s := r.splits.Load(); s != nil {
				tallies[r.url].splitters = s.mergeInto(tallies[r.url].splitters)
			}
			sum := countsOf(sums, r.url)
			for c := range sum {
				sum[c] += r.counts[c].Load()
			}
		}
		for url, sum := range sums {
			high := countsOf(highest, url)
			for c := range high {
				high[c] = max(high[c], sum[c])
			}
		}
	}
	for url, high := range highest {
		for c := range high {
			tallies[url].counts[c] += high[c]
		}
	}
}

func countsOf(byURL map[string]*[counters]int64, url string) *[counters]int64 {
	if byURL[url] == nil {
		byURL[url] = new([counters]int64)
	}
	return byURL[url]
}

// Top returns the heaviest URLs of the last minutes, up to a limit.
func (m *Meter) Top(by Order, limit int) report.Top { return m.TopOfHost("", by, limit) }

// TopOfHost is Top for one host, or with "" for all.
func (m *Meter) TopOfHost(host string, by Order, limit int) report.Top {
	p, tallies := m.now(), map[string]*tally{}
	addPeriod(tallies, p.last)
	addPeriod(tallies, p.current)
	covered := time.Since(m.started) - time.Duration(max(p.number-1, 0))*periodLength
	top := report.Top{By: orderWords[by], Seconds: covered.Round(time.Second).Seconds(), URLs: []report.TopURL{}}
	if host != "" {
		top.Host = hostName(host)
		maps.DeleteFunc(tallies, func(url string, _ *tally) bool { return rules.HostOf(url) != top.Host })
	}
	for _, t := range tallies {
		top.OriginSeconds += time.Duration(t.counts[originTime]).Seconds()
	}
	for _, t := range slices.SortedFunc(maps.Values(tallies), func(a, b *tally) int {
		return cmp.Or(cmp.Compare(b.weight(by), a.weight(by)), cmp.Compare(a.url, b.url))
	}) {
		if len(top.URLs) == limit || t.weight(by) == 0 {
			break
		}
		top.URLs = append(top.URLs, t.report())
	}
	return top
}

func (t *tally) report() report.TopURL {
	u := report.TopURL{
		URL: t.url, Requests: t.requests(), Outcomes: map[string]int64{}, SentBytes: t.counts[sentBytes],
		OriginRequests: t.counts[originRequests], OriginSeconds: time.Duration(t.counts[originTime]).Seconds(),
	}
	for outcome := range status.Outcomes {
		if count := t.counts[firstOutcome+counter(outcome)]; count > 0 {
			if u.Outcomes[outcome.String()] = count; count > u.Outcomes[u.Outcome] {
				u.Outcome = outcome.String()
			}
		}
	}
	u.Explanation, u.Splits = t.explain()
	if u.Reason == status.Shed.String() {
		admitted := *t
		admitted.counts[firstReason+counter(status.Shed)] = 0
		if also, _ := admitted.explain(); also.Reason != "" {
			u.Also = &also
		}
	}
	if len(u.Splits) > 0 {
		u.Split = &u.Splits[0]
	}
	return u
}
