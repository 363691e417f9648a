package memory

import (
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
)

// startProcess keeps the clients' and the origin's costs out of Caddy's figures.
func startProcess(b *testing.B) *rig.Site {
	config := rig.Proxy(`collapsed_forwarding`)
	config.Process = true
	return rig.Run(b, config)
}

// download reads a body without keeping it, checks it, and returns when it ended.
func download(b *testing.B, client *http.Client, url string, checksum uint32) time.Time {
	response, err := client.Get(url)
	if err != nil {
		b.Error(err)
		return time.Time{}
	}
	defer func() { _ = response.Body.Close() }()
	sum := crc32.NewIEEE()
	if n, err := io.Copy(sum, response.Body); err != nil || sum.Sum32() != checksum {
		b.Errorf("got a wrong body of %d bytes, error %v", n, err)
	}
	return time.Now()
}

// share runs one fetch with n clients, and returns when each finished, the leader first.
func share(b *testing.B, site *rig.Site, path string, reply rig.Reply, n int, checksum uint32) []time.Time {
	origin := site.Origin.Hold(path, reply)
	client := site.HTTP1()
	ends := make([]time.Time, n)
	var clients sync.WaitGroup
	for i := range ends {
		clients.Go(func() { ends[i] = download(b, client, site.URL(path), checksum) })
		if i == 0 {
			origin.AwaitRequests(1)
		}
	}
	site.AwaitClients(n)
	origin.Release()
	clients.Wait()
	origin.WantRequests(1)
	site.Settle()
	return ends
}

// BenchmarkFollowerLag reports how long after the leader the last of 50 followers
// finishes a 16 KiB page. The target is 20 ms.
func BenchmarkFollowerLag(b *testing.B) {
	site := startProcess(b)
	reply := rig.Reply{CacheControl: "max-age=60", Body: rig.Text("page", 16<<10)}
	var lags []time.Duration
	for b.Loop() {
		ends := share(b, site, fmt.Sprint("/page/", len(lags)), reply, 51, crc32.ChecksumIEEE([]byte(reply.Body)))
		lags = append(lags, slices.MaxFunc(ends, time.Time.Compare).Sub(ends[0]))
	}
	slices.Sort(lags)
	b.ReportMetric(lags[len(lags)/2].Seconds()*1000, "median-lag-ms")
	b.ReportMetric(lags[len(lags)-1].Seconds()*1000, "worst-lag-ms")
}

// BenchmarkLargeSharedFetch reports Caddy's peak memory while eight clients share one
// fetch of 512 MiB. The target is 200 MiB.
func BenchmarkLargeSharedFetch(b *testing.B) {
	const size, blockSize = 512 << 20, 1 << 20
	write := func(w io.Writer) {
		block := []byte(rig.Text("film", blockSize))
		for i := range size / blockSize {
			copy(block, strconv.Itoa(i))
			_, _ = w.Write(block) // the clients' checksums catch a failure
		}
	}
	sum := crc32.NewIEEE()
	write(sum)
	for _, framing := range []string{"sized", "chunked"} {
		b.Run(framing, func(b *testing.B) {
			site := startProcess(b)
			reply := rig.Reply{Handler: func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Cache-Control", "max-age=60")
				if framing == "sized" {
					w.Header().Set("Content-Length", strconv.Itoa(size))
				}
				write(w)
			}}
			b.SetBytes(8 * size)
			for i := 0; b.Loop(); i++ {
				share(b, site, fmt.Sprint("/film/", i), reply, 8, sum.Sum32())
			}
			b.ReportMetric(mebibytes(site.Process.PeakRSS()), "peak-RSS-MiB")
		})
	}
}

// BenchmarkMillionKeys reports Caddy's peak memory halfway through a million distinct
// keys and at the end. The two should be close. Each case takes minutes.
func BenchmarkMillionKeys(b *testing.B) {
	const half = 500_000
	for name, c := range endlessKeys {
		b.Run(name, func(b *testing.B) {
			site := startProcess(b)
			site.Origin.KeepAlive()
			origin := site.Origin.Script("*", c.script)
			asked := 0
			var peaks [2]int64
			for b.Loop() {
				for i := range peaks {
					site.Flood(half, func(i int) (rig.Request, string) { return c.exchange(asked + i) })
					asked += half
					peaks[i] = site.Process.PeakRSS()
				}
			}
			origin.WantRequests(asked)
			b.ReportMetric(mebibytes(peaks[0]), "halfway-RSS-MiB")
			b.ReportMetric(mebibytes(peaks[1]), "peak-RSS-MiB")
			b.ReportMetric(mebibytes(site.Stats().MemoryBytes), "stored-MiB")
		})
	}
}

func mebibytes(n int64) float64 { return float64(n) / (1 << 20) }
