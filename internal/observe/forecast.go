package observe

import (
	"math"
	"time"

	"github.com/corral/corral/internal/eviction"
	"github.com/corral/corral/internal/report"
)

const (
	// maxCopies bounds the forecast's store. Past it, half as many keys are followed in half the room, and count double.
	maxCopies = 1 << 15
	// unknownSize is that of a body which a 304 stands for.
	unknownSize = -1
	// usualCost is taken for such a body, where no earlier one was seen.
	usualCost = 16 << 10
)

// sighting is a request with its response. Times count from the observer's start.
type sighting struct {
	copy              uint64 // 0 if no copy could answer it
	personal          bool
	storable          bool
	forHead           bool
	cost              int64 // or unknownSize
	asked, at         time.Duration
	forGuests, forAll time.Duration // when its copy would expire
	purged            time.Duration // last, or 0
	seconds           float64       // that the origin took
}

type storedCopy struct {
	slot              eviction.Slot
	forHead           bool
	stored            time.Duration
	forGuests, forAll time.Duration
}

// forecast is a store that holds no responses.
type forecast struct {
	policy *eviction.Policy
	copies map[uint64]storedCopy
	bySlot []uint64
	weight uint64 // one key in this many is followed

	requests, originRequests int64
	sparedSeconds            float64
}

func newForecast(capacity int64) *forecast {
	return &forecast{policy: eviction.New(capacity), copies: map[uint64]storedCopy{}, weight: 1}
}

// follows goes by other bits of the hash than the policy does.
func (f *forecast) follows(key uint64) bool { return key>>40%f.weight == 0 }

func (f *forecast) count(s *sighting) {
	f.requests++
	stored, found := f.copies[s.copy]
	expires := stored.forGuests
	if s.personal {
		expires = stored.forAll
	}
	switch {
	// A request that came while the copy was on its way would have shared that fetch.
	case found && s.asked < expires && s.purged <= stored.stored && (s.forHead || !stored.forHead):
		f.policy.Hit(stored.slot)
		f.sparedSeconds += s.seconds
	case !s.storable:
		f.originRequests++
	case !f.follows(s.copy):
		f.sparedSeconds += s.seconds
	default:
		f.originRequests += int64(f.weight)
		f.sparedSeconds -= float64(f.weight-1) * s.seconds
		f.store(s, stored.slot)
	}
}

// store is given the slot of the copy that is renewed, or 0.
func (f *forecast) store(s *sighting, slot eviction.Slot) {
	var newcomer eviction.Slot
	switch {
	case slot != 0:
		f.policy.Hit(slot)
		if s.cost != unknownSize {
			f.policy.SetCost(slot, s.cost)
		}
	case s.cost == unknownSize:
		newcomer = f.policy.Add(s.copy, usualCost, false)
	default:
		newcomer = f.policy.Add(s.copy, s.cost, false)
	}
	slot = max(slot, newcomer)
	for int(slot) >= len(f.bySlot) {
		f.bySlot = append(f.bySlot, 0)
	}
	f.bySlot[slot] = s.copy
	f.copies[s.copy] = storedCopy{slot, s.forHead, s.at, s.forGuests, s.forAll}
	if len(f.copies) > maxCopies {
		f.thinOut()
		newcomer = 0
	}
	for victim := f.policy.Victim(newcomer); victim != 0; victim = f.policy.Victim(newcomer) {
		f.remove(victim)
		if victim == newcomer {
			newcomer = 0
		}
	}
}

func (f *forecast) remove(slot eviction.Slot) {
	f.policy.Remove(slot)
	delete(f.copies, f.bySlot[slot])
}

func (f *forecast) thinOut() {
	f.weight *= 2
	for key, stored := range f.copies {
		if !f.follows(key) {
			f.remove(stored.slot)
		}
	}
	f.policy.SetCapacity(f.policy.Capacity() / 2)
}

func (f *forecast) report() report.Forecast {
	return report.Forecast{
		Requests: f.requests, OriginRequests: min(f.originRequests, f.requests),
		OriginSecondsSpared: math.Round(max(f.sparedSeconds, 0)*1000) / 1000,
	}
}
