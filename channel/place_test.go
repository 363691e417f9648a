package channel

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// placeMap is Places in memory.
type placeMap struct {
	mu      sync.Mutex // guards records
	records map[string][]byte
}

func (p *placeMap) EachPlace(visit func(string, []byte)) {
	for name, record := range p.records {
		visit(name, record)
	}
}

func (p *placeMap) Place(name string) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.records[name]
}

func (p *placeMap) SetPlace(name string, record []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.records[name] = record
}

func (*placeMap) HoldsCopies() bool { return true }

// The fixture is the place of a feed with the events urn:a and urn:b, at the start of the fake clock.
func TestStoredPlaceOfVersion1Resumes(t *testing.T) {
	record, err := os.ReadFile("../testdata/formats/place-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		time.Sleep(time.Hour)
		var told []string
		hub := newHub(t, func(w http.ResponseWriter, _ *http.Request) {
			writeFeed(w, `<link rel="prev-archive" href="?1"/>`+staleEntry("urn:a", start)+staleEntry("urn:b", start)+staleEntry("urn:backdated", start.Add(-time.Hour)))
		}, func(c *Config) {
			c.Places = &placeMap{records: map[string][]byte{Source{URL: feedURL}.placeName(): bytes.TrimSpace(record)}}
			c.OnEvents = func(_ string, _, groups []string) { told = append(told, groups...) }
		})
		synctest.Wait()

		if !slices.Equal(told, []string{"urn:backdated"}) {
			t.Errorf("the new events are %q", told)
		}
		got := hub.Following(Source{URL: feedURL}).Coverage()
		if !got.Connected(time.Now()) || !got.Gap.Equal(start.Add(-time.Minute)) || !got.Applied.Equal(start.Add(-2*time.Minute)) || !got.Resumed.Equal(start) {
			t.Errorf("got %+v", got)
		}
	})
}

func TestUnusablePlaceStartsAfresh(t *testing.T) {
	record, err := os.ReadFile("../testdata/formats/place-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		for _, text := range []string{"", "{", string(record[:len(record)/2]), strings.Replace(string(record), `"version":1`, `"version":2`, 1)} {
			if got := decodePlace([]byte(text)); got != nil {
				t.Errorf("%q gave %+v", text, got)
			}
		}
		time.Sleep(defaultLifetime + time.Second)
		if decodePlace(record) != nil {
			t.Error("a place outlasts its feed's lifetime")
		}
	})
}

// archivedFeed has a page for each minute, the newest first, and fails every hundredth request.
type archivedFeed struct {
	pages    int
	empty    bool
	now      time.Time
	requests int
	served   map[string]int
}

func (f *archivedFeed) serve(w http.ResponseWriter, r *http.Request) {
	if r.URL.RawQuery != "" {
		f.requests++
		if f.requests%100 == 0 {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		f.served[r.URL.RawQuery]++
	}
	number, err := strconv.Atoi(r.URL.RawQuery)
	if err != nil {
		number = f.pages
	}
	elements := ""
	if !f.empty {
		elements = staleEntry(fmt.Sprint("urn:", number), f.now.Add(time.Duration(number-1001)*time.Minute))
	}
	if number > 0 {
		elements += fmt.Sprintf(`<link rel="prev-archive" href="?%d"/>`, number-1)
	}
	writeFeed(w, elements)
}

func (f *archivedFeed) wantServed(t *testing.T, archives int) {
	t.Helper()
	for archive, times := range f.served {
		if times > 1 {
			t.Errorf("archive %s was read %d times", archive, times)
		}
	}
	if len(f.served) != archives {
		t.Errorf("%d archives were read, want %d", len(f.served), archives)
	}
}

func TestHistoryIsReadOnlyAsFarAsACopyNeeds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := &archivedFeed{pages: 1000, now: time.Now(), served: map[string]int{}}
		c := subscribe(t, feed.serve)
		feed.wantServed(t, 0)

		fetched := feed.now.Add(-300*time.Minute - 30*time.Second)
		c.NeedHistory(fetched, true)
		time.Sleep(5 * time.Second)
		synctest.Wait()

		feed.wantServed(t, 300)
		if got := c.Coverage(); got.From.After(fetched) || lastEvent(c, "urn:701").Before(fetched) {
			t.Errorf("got %+v, and the first event after the fetch at %v", got, lastEvent(c, "urn:701"))
		}
	})
}

func TestFirstResponseIsNotWorthAWeekOfEmptyPages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := &archivedFeed{pages: 1000, empty: true, served: map[string]int{}}
		c := subscribe(t, feed.serve)
		c.NeedHistory(time.Now().Add(-time.Second), false)
		synctest.Wait()
		feed.wantServed(t, nearArchives)
	})
}

func TestPagesThatTurnByTheClockLeaveNoGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const period = 15 * time.Minute
		start := time.Now()
		c := subscribe(t, func(w http.ResponseWriter, r *http.Request) {
			number, err := strconv.Atoi(r.URL.RawQuery)
			if err != nil {
				// One of its servers is a page behind now and then.
				number = 100 + int(time.Since(start)/period)
				if time.Since(start) > 2*period && time.Now().Minute()%2 == 0 {
					number--
				}
			}
			elements := fmt.Sprintf(`<link rel="prev-archive" href="?%d"/>`, number-1)
			if number <= 100 {
				elements += staleEntry(fmt.Sprint("urn:", number), start.Add(-time.Minute))
			}
			writeFeed(w, elements)
		})
		time.Sleep(5 * period)
		if got := c.Coverage(); !got.Gap.IsZero() || !got.Connected(time.Now()) || lastEvent(c, "urn:100").After(start) || lastEvent(c, "urn:99").After(start) {
			t.Errorf("got %+v", got)
		}
	})
}
