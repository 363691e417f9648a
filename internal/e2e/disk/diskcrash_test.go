package disk

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const (
	diskObjects = 48
	diskGroups  = 12
)

// diskTrial is an origin whose objects have editions, and the traffic that a Caddy is killed under.
// An object gets a new edition before each purge, so an older one after the purge's response has come back from the dead.
type diskTrial struct {
	t      *testing.T
	site   *rig.Site
	client *http.Client

	edition, purgedBelow [diskObjects]atomic.Int64
	steps, purges        atomic.Int64
	killed               atomic.Bool
}

// diskEdition has every fourth object spooled, and the rest written from memory.
func diskEdition(object int, edition int64) string {
	size := 1000 + 700*object
	if object%4 == 0 {
		size += 300 << 10
	}
	return rig.Text(fmt.Sprintf("object %d, edition %d, and some words so that lines are few", object, edition), size)
}

func diskPathOf(object int) string { return fmt.Sprintf("/%d/%d", object%diskGroups, object) }

func (d *diskTrial) answer(r *http.Request, _ int) rig.Reply {
	if r.Method != http.MethodGet {
		return rig.Reply{}
	}
	object, _ := strconv.Atoi(r.URL.Path[strings.LastIndex(r.URL.Path, "/")+1:])
	edition := d.edition[object].Load()
	reply := rig.Reply{CacheControl: "max-age=3600", ETag: fmt.Sprintf(`"%d"`, edition), Chunked: object%3 == 0, Header: rig.Lines{
		fmt.Sprintf(`Cache-Groups: "g%d"`, object%diskGroups), fmt.Sprint("X-Edition: ", edition),
	}}
	if r.Header.Get("If-None-Match") == reply.ETag {
		return rig.Reply{Status: 304, ETag: reply.ETag}
	}
	reply.Body = diskEdition(object, edition)
	return reply
}

// exchange returns nil if the kill broke it off.
func (d *diskTrial) exchange(method, url, body, cacheControl string) (*http.Response, string) {
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		d.t.Error(err)
		return nil, ""
	}
	request.Header.Set("Cache-Control", cacheControl)
	response, err := d.client.Do(request)
	var content []byte
	if err == nil {
		content, err = io.ReadAll(response.Body)
		_ = response.Body.Close()
	}
	if err != nil {
		if !d.killed.Load() {
			d.t.Errorf("%s %s: %v", method, url, err)
		}
		return nil, ""
	}
	return response, string(content)
}

// read checks an object, and reports whether it got one.
func (d *diskTrial) read(object int, cacheControl string) bool {
	least := d.purgedBelow[object].Load()
	response, body := d.exchange("GET", d.site.URL(diskPathOf(object)), "", cacheControl)
	if response == nil || response.StatusCode == http.StatusGatewayTimeout && cacheControl != "" {
		return false
	}
	edition, _ := strconv.ParseInt(response.Header.Get("X-Edition"), 10, 64)
	if response.StatusCode != http.StatusOK || body != diskEdition(object, edition) {
		d.t.Errorf("object %d: got %d with %d bytes that are not edition %d", object, response.StatusCode, len(body), edition)
	}
	if edition < least {
		d.t.Errorf("object %d: edition %d is back after a purge of all below %d: %q", object, edition, least, response.Header["Cache-Status"])
	}
	return true
}

// purge is for one goroutine at a time.
func (d *diskTrial) purge(random *rand.Rand) {
	object := random.IntN(diskObjects)
	group, url := object%diskGroups, "http://"+d.site.AdminAddr()+"/corral/purge"
	reaches := func(other int) bool { return other%diskGroups == group }
	var body string
	switch kind := random.IntN(41); {
	case kind < 10:
		body, reaches = `{"urls": ["`+d.site.URL(diskPathOf(object))+`"]}`, func(other int) bool { return other == object }
	case kind < 20:
		url, reaches = d.site.URL(diskPathOf(object)), func(other int) bool { return other == object }
	case kind < 30:
		body = fmt.Sprintf(`{"groups": ["g%d"], "soft": %v}`, group, kind%2 == 0)
	case kind < 40:
		body = fmt.Sprintf(`{"prefixes": ["%s%d/"]}`, d.site.URL("/"), group)
	default:
		body, reaches = `{"all": true}`, func(int) bool { return true }
	}
	for other := range diskObjects {
		if reaches(other) {
			d.edition[other].Add(1)
		}
	}
	response, text := d.exchange("POST", url, body, "")
	if response == nil {
		return
	}
	if d.purges.Add(1); response.StatusCode != http.StatusOK {
		d.t.Errorf("the purge %s gave %d %s", body, response.StatusCode, text)
	}
	for other := range diskObjects {
		if reaches(other) {
			d.purgedBelow[other].Store(d.edition[other].Load())
		}
	}
}

// runUntilKilled has the reader that makes a chosen step call for the kill, while all the others are at work.
func (d *diskTrial) runUntilKilled(round uint64) {
	last := d.steps.Load() + 1 + rand.New(rand.NewPCG(round, 0)).Int64N(120)
	due, purgeDue := make(chan struct{}), make(chan struct{}, 1)
	var readers, purger sync.WaitGroup
	for reader := range uint64(4) {
		readers.Go(func() {
			for random := rand.New(rand.NewPCG(round, 2+reader)); !d.killed.Load(); {
				d.read(random.IntN(diskObjects), "")
				switch step := d.steps.Add(1); {
				case step == last:
					close(due)
				case step%8 == 0:
					select {
					case purgeDue <- struct{}{}:
					default:
					}
				}
			}
		})
	}
	purger.Go(func() {
		random := rand.New(rand.NewPCG(round, 1))
		for range purgeDue {
			d.purge(random)
		}
	})
	<-due
	d.killed.Store(true)
	d.site.Process.Kill()
	readers.Wait()
	close(purgeDue)
	purger.Wait()
	d.client.CloseIdleConnections()
	d.killed.Store(false)
}

// killMidFill is sure to leave a stray file. Where writes are fast, every random kill may fall between them.
func (d *diskTrial) killMidFill() {
	d.site.AwaitWritten()
	before := len(d.site.BodyFiles())
	d.site.Origin.Serve("/half", fixture.DiskReply("half", 600<<10)).HoldBody()
	d.site.Go("/half")
	d.site.AwaitBodyFiles(before + 1)
	d.site.Process.Kill()
	d.client.CloseIdleConnections()
}

func TestDiskSurvivesKillsAtRandomPoints(t *testing.T) {
	const randomKills, kills = 60, 61
	site := rig.Run(t, fixture.DiskConfig("collapsed_forwarding", "2MiB"))
	d := &diskTrial{t: t, site: site, client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 8}, Timeout: 20 * time.Second}}
	defer d.client.CloseIdleConnections()
	site.Origin.Script("*", d.answer)

	var hits, withStrays, nearlyFull int
	for round := range uint64(kills) {
		if round < randomKills {
			d.runUntilKilled(round)
		} else {
			d.killMidFill()
		}
		left := len(site.BodyFiles())
		if site.Process.Start(); site.Disk() == nil {
			t.Fatalf("after kill %d, the tier did not open", round)
		}

		rig.Await(t, "stray files to go", func() bool {
			tier := site.Disk()
			return tier.Bytes <= tier.MaxBytes*95/100 && int64(len(site.BodyFiles())) == tier.Entries
		})
		for object := range diskObjects {
			if d.read(object, "only-if-cached") {
				hits++
			}
		}
		tier := site.Disk()
		if int64(left) > tier.Entries+tier.Evictions {
			withStrays++
		}
		if tier.Bytes > tier.MaxBytes*70/100 {
			nearlyFull++
		}
		if tier.Damaged > 0 || t.Failed() {
			t.Fatalf("after kill %d: %+v", round, tier)
		}
	}
	t.Logf("%d kills, %d with strays left, %d nearly full; %d purges; %d hits after a start", kills, withStrays, nearlyFull, d.purges.Load(), hits)
	if hits < kills || withStrays == 0 || nearlyFull == 0 || d.purges.Load() == 0 || len(site.Log.Find(diskSetAside)) > 0 {
		t.Error("the kills missed filling, evicting or purging, or one damaged the index")
	}
}
