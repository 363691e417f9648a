package channel

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/feedlog"
	"github.com/corral/corral/internal/report"
)

// served is a handler as a transport.
type served http.HandlerFunc

func (s served) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	w.Header().Set("Date", time.Now().UTC().Format(http.TimeFormat))
	s(w, r)
	if err := r.Context().Err(); err != nil {
		return nil, err
	}
	response := w.Result()
	response.Request = r
	return response, nil
}

func newHub(t *testing.T, feed served, change func(*Config)) *Hub {
	hub := new(Hub)
	t.Cleanup(hub.Close)
	config := Config{
		MaxChannels: 1, Log: zap.NewNop(), Transport: func(Source) http.RoundTripper { return feed },
		InUse: func(string) bool { return true }, OnEvents: func(string, []string, []string) {}, OnState: func(report.Channel) {},
	}
	change(&config)
	hub.Configure(config)
	return hub
}

// subscribe returns the feed's channel after its first poll.
func subscribe(t *testing.T, feed served) *Channel {
	c := newHub(t, feed, func(*Config) {}).Follow(Source{URL: feedURL})
	synctest.Wait()
	return c
}

func writeFeed(w http.ResponseWriter, elements string) {
	_, _ = fmt.Fprint(w, feedStart, elements, "</feed>")
}

func staleEntry(uri string, at time.Time) string {
	return `<entry><updated>` + at.UTC().Format(time.RFC3339) + `</updated><link href="` + uri + `"/><cc:stale/></entry>`
}

func lastEvent(c *Channel, group string) time.Time { return c.LastEvent(nil, []string{group}) }

func TestHistoryFromACacheIsNeverDatedEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		happened := time.Now().Add(-time.Minute)
		c := subscribe(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Age", "30") // beside a Date of now
			writeFeed(w, staleEntry("urn:a", happened))
		})
		if got := lastEvent(c, "urn:a"); got.Before(happened) {
			t.Errorf("an event of %v was dated %v", happened, got)
		}
	})
}

func TestLongerLifetimeDoesNotCoverWhatWasNeverRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		c := subscribe(t, func(w http.ResponseWriter, _ *http.Request) {
			if time.Since(start) == 0 {
				writeFeed(w, "<cc:lifetime>60</cc:lifetime>")
			} else {
				writeFeed(w, "")
			}
		})
		time.Sleep(time.Minute)
		if got := c.Coverage(); got.Lifetime != defaultLifetime || !got.From.Equal(start.Add(-time.Minute)) {
			t.Errorf("got %+v, want coverage from a minute before %v", got, start)
		}
	})
}

func TestMissingHistoryLeavesAGap(t *testing.T) {
	for name, later := range map[string]served{
		"events vanish": func(w http.ResponseWriter, _ *http.Request) { writeFeed(w, "") },
		"an archive is gone": func(w http.ResponseWriter, r *http.Request) {
			if r.URL.RawQuery != "" {
				w.WriteHeader(http.StatusGone)
			}
			writeFeed(w, `<link rel="prev-archive" href="?1"/>`)
		},
		"archives never end": func(w http.ResponseWriter, r *http.Request) {
			writeFeed(w, `<link rel="prev-archive" href="?1`+r.URL.RawQuery+`"/>`)
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				start := time.Now()
				c := subscribe(t, func(w http.ResponseWriter, r *http.Request) {
					if time.Since(start) == 0 {
						writeFeed(w, staleEntry("urn:a", start))
					} else {
						later(w, r)
					}
				})
				time.Sleep(time.Minute)
				if got := c.Coverage(); !got.From.After(start) || !got.Connected(time.Now()) {
					t.Errorf("got %+v, want a connected channel that covers only what follows %v", got, start)
				}
			})
		})
	}
}

func TestPollRateIsCapped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var polls atomic.Int64
		subscribe(t, func(w http.ResponseWriter, _ *http.Request) {
			polls.Add(1)
			w.Header().Set("Etag", `"1"`)
			w.Header().Set("Preference-Applied", "wait=1")
			writeFeed(w, "<cc:precision>0.001</cc:precision>")
		})
		time.Sleep(10 * time.Second)
		if got := polls.Load(); got > 110 {
			t.Errorf("got %d polls in 10 s", got)
		}
	})
}

func TestEventIsPromptWhileOldOnesExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, err := feedlog.Open(filepath.Join(t.TempDir(), "feed.db"))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = log.Close() })
		p := &Publisher{Log: log, Precision: 30 * time.Second, Lifetime: time.Hour}
		publish := func(uris ...string) {
			if err := p.Publish(t.Context(), uris); err != nil {
				t.Fatal(err)
			}
		}
		// Old events that expire ever more slowly, each between two polls of a subscriber that backs off.
		start := time.Now()
		for pause := minPause; pause < 5*time.Second; pause *= 2 {
			publish("urn:old")
			time.Sleep(pause)
		}
		burst := time.Since(start)
		time.Sleep(time.Minute)
		publish(slices.Repeat([]string{"urn:newer"}, pageSize)...)
		time.Sleep(time.Until(start.Add(time.Hour)))
		c := subscribe(t, func(w http.ResponseWriter, r *http.Request) { _ = p.ServeFeed(w, r, *r.URL) })
		time.Sleep(burst * 3 / 4)

		publish("urn:new")
		time.Sleep(100 * time.Millisecond)

		if lastEvent(c, "urn:new").IsZero() {
			t.Error("the event has not arrived after 100 ms")
		}
	})
}

func TestMarksOfAllChannelsStayWithinTheBudgetAndForgottenOnesStillCount(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const events, budget = 20_000, 1 << 20
		hub := newHub(t, func(w http.ResponseWriter, _ *http.Request) { writeFeed(w, "") }, func(c *Config) { c.MaxChannels, c.MaxBytes = 4, budget })
		start := time.Now()
		at := func(i int) time.Time { return start.Add(time.Duration(i + 1)) }
		var channels []*Channel
		for n := range 4 {
			channels = append(channels, hub.Follow(Source{URL: fmt.Sprint(feedURL, n)}))
			for i := range events {
				channels[n].mark(nil, []string{fmt.Sprint(i)}, at(i))
			}
		}
		if got := hub.Bytes(); got > budget {
			t.Errorf("the channels hold %d bytes", got)
		}
		for _, c := range channels {
			for _, i := range []int{0, events / 2, events - 1} {
				if got := lastEvent(c, fmt.Sprint(i)); got.Before(at(i)) {
					t.Errorf("mark %d went back to %v", i, got)
				}
			}
		}
	})
}

func TestFileThatChangesTwiceInASecondIsReadAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		c := subscribe(t, func(w http.ResponseWriter, r *http.Request) {
			uri := "urn:1"
			if time.Since(start) > 0 {
				uri = "urn:2"
			}
			w.Header().Set("Etag", `"its time and size"`)
			http.ServeContent(w, r, "", start, strings.NewReader(feedStart+staleEntry(uri, start)+"</feed>"))
		})
		time.Sleep(defaultPrecision)
		if lastEvent(c, "urn:2").IsZero() {
			t.Error("the second event was missed")
		}
	})
}

func TestOutageLongerThanTheLifetimeIsAGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		c := subscribe(t, func(w http.ResponseWriter, _ *http.Request) {
			if down := time.Since(start); down > 0 && down < time.Hour {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
			writeFeed(w, "<cc:lifetime>600</cc:lifetime>")
		})
		time.Sleep(2 * time.Hour)
		if got := c.Coverage(); got.Gap.Before(start.Add(50 * time.Minute)) {
			t.Errorf("got %+v", got)
		}
	})
}

func TestFullPageWithoutArchivesCoversOnlyItsOwnTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		oldest := time.Now().Add(-time.Hour)
		c := subscribe(t, func(w http.ResponseWriter, _ *http.Request) {
			writeFeed(w, strings.Repeat(staleEntry("urn:a", oldest), fullPage))
		})
		if got := c.Coverage(); got.From.Before(oldest) {
			t.Errorf("got %+v", got)
		}
	})
}
