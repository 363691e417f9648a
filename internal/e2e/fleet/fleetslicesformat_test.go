//go:build unix

package fleet

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// replayFixture runs the commands of a file in testdata/formats.
func replayFixture(t *testing.T, server *rig.Redis, name string) {
	t.Helper()
	for line := range strings.Lines(rig.ReadFile(t, "../../../testdata/formats/"+name)) {
		var args []any
		for rest := strings.TrimSpace(line); rest != "" && rest[0] != '#'; {
			quoted, err := strconv.QuotedPrefix(rest)
			rig.Must(t, err)
			arg, _ := strconv.Unquote(quoted)
			args, rest = append(args, arg), strings.TrimSpace(rest[len(quoted):])
		}
		if args == nil {
			continue
		}
		// The score says when a copy leaves its index. The copies are replayed without their expiry, so it is renewed.
		if args[0] == "ZADD" {
			args[2] = time.Now().Add(time.Hour).UnixMilli()
		}
		server.Do(args...)
	}
}

// Release 237eb32 wrote the fixture. It has a head and slices 0, 1 and 3.
func TestSlicesInRedisFromAnEarlierReleaseStillServe(t *testing.T) {
	var file string
	for offset := 0; offset < 3500; offset += 5 {
		file += fmt.Sprintf("%04d\n", offset)
	}
	server := rig.StartRedis(t)
	replayFixture(t, server, "redis-v1-slices.txt")
	config := rig.Proxy(fixture.CacheWith("name shop", "slice 1KiB", "max_ttl 36500d"))
	f := runSiblings(t, 2, config.WithCorral(fixture.RedisOption(server.URL(), fixture.PatientRedis)), server)
	origin := f.Origin.Serve("/tagged", rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
		rig.Lines{"Cache-Control: max-age=2000000000", "Content-Type: video/mp4", `ETag: "film"`}.AddTo(w.Header())
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(file))
	}})

	node := f.Nodes[0]
	node.Get("/tagged", fleetHost, "Range: bytes=0-2047").Want(206, file[:2048]).WantHeader("Content-Range", "bytes 0-2047/3500")
	node.Get("/tagged", fleetHost, "Range: bytes=-100").Want(206, file[3400:])
	origin.WantRequests(0)

	// A slice of today fits between them, also for a node that has none yet.
	node.Get("/tagged", fleetHost, "Range: bytes=1000-3199").Want(206, file[1000:3200])
	f.Nodes[1].Get("/tagged", fleetHost, "Range: bytes=0-").Want(206, file)
	origin.WantRequests(1)
	origin.WantHeader(1, "Range", "bytes=2048-3071")
}
