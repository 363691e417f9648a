package main

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
)

const (
	replayRequests = 80_000
	replayPageSize = 30_000
	replayPages    = 20_000
)

// pageRequest is one request of a replay.
type pageRequest struct {
	page, size int
	brief      bool // its lifetime is a second, and not an hour
}

// traffic is what the clients of a site ask for, in order.
type traffic struct {
	name       string
	requests   []pageRequest
	compresses bool
}

func generate(name string, next func(random *rand.Rand, i int) pageRequest) traffic {
	t, random := traffic{name: name}, rand.New(rand.NewPCG(1, 1))
	for i := range replayRequests {
		t.requests = append(t.requests, next(random, i))
	}
	return t
}

func page(number int) pageRequest { return pageRequest{page: number, size: replayPageSize} }

// zipf returns a source of page numbers, which draws on the first random source that it is given.
func zipf() func(*rand.Rand) int {
	var pages *rand.Zipf
	return func(random *rand.Rand) int {
		if pages == nil {
			pages = rand.NewZipf(random, 1.01, 8, replayPages-1)
		}
		return int(pages.Uint64())
	}
}

// everySecond mixes other requests with those of Zipf's law.
func everySecond(name string, other func(n int) pageRequest) traffic {
	popular := zipf()
	return generate(name, func(random *rand.Rand, i int) pageRequest {
		if i%2 == 1 {
			return other(i / 2)
		}
		return page(popular(random))
	})
}

// mixedSize gives each page a size of its own: most are pages and images, and one in fifty is a download.
func mixedSize(number int) int {
	random := rand.New(rand.NewPCG(uint64(number), 2))
	if random.IntN(50) == 0 {
		return 512<<10 + random.IntN(3<<20)
	}
	return min(int(12_000*math.Exp(1.2*random.NormFloat64()))+200, 512<<10)
}

func madeUpTraffic() []traffic {
	plain, mixed := zipf(), zipf()
	return []traffic{
		generate("News", func(random *rand.Rand, i int) pageRequest {
			const storyEvery, meanAge = 10, 200
			return page(replayPages + i/storyEvery - int(meanAge*random.ExpFloat64()))
		}),
		generate("Zipf", func(random *rand.Rand, _ int) pageRequest { return page(plain(random)) }),
		everySecond("Zipf and a crawler", func(n int) pageRequest { return page(replayPages + n) }),
		everySecond("Zipf and brief pages", func(n int) pageRequest {
			const popularFor = 40 / 2
			return pageRequest{page: replayPages + n/popularFor, size: replayPageSize, brief: true}
		}),
		generate("Mixed sizes", func(random *rand.Rand, _ int) pageRequest {
			number := mixed(random)
			return pageRequest{page: number, size: mixedSize(number)}
		}),
	}
}

// readTrace reads page numbers of 32 bits, big-endian, from a file that may be compressed with xz.
func readTrace(path string) (requests []pageRequest, err error) {
	var numbers []byte
	if strings.HasSuffix(path, ".xz") {
		numbers, err = exec.Command("xz", "--decompress", "--stdout", "--", path).Output()
	} else {
		numbers, err = os.ReadFile(path)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the trace %s: %w", path, err)
	}
	if len(numbers) == 0 || len(numbers)%4 != 0 {
		return nil, fmt.Errorf("the trace %s has %d bytes; accepted: page numbers of 4 bytes each", path, len(numbers))
	}
	for i := 0; i < len(numbers); i += 4 {
		requests = append(requests, page(int(binary.BigEndian.Uint32(numbers[i:]))))
	}
	return requests, nil
}
