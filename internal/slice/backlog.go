package slice

import (
	"errors"
	"io"
	"sync"

	"github.com/corral/corral/collapse"
)

const (
	chunkSize = 64 << 10
	// A spool file takes its room at once and gives it back only as a whole, so its size follows the backlog's.
	minFileSize = 1 << 20
	maxFileSize = 32 << 20
)

type chunk = [chunkSize]byte

var spareChunks = sync.Pool{New: func() any { return new(chunk) }}

// backlog is a stretch of a body: the older bytes in spool files, and the newer in memory. Its run's mutex guards it.
type backlog struct {
	space    *collapse.Space
	files    []spoolFile // they end at inMemory
	chunks   []*chunk    // they hold the bytes from inMemory to end
	inMemory int64
	end      int64
}

type spoolFile struct {
	collapse.File
	start, end, limit int64
}

func (b *backlog) start() int64 {
	if len(b.files) > 0 {
		return b.files[0].start
	}
	return b.inMemory
}

func (b *backlog) full() bool { return b.end == b.inMemory+int64(len(b.chunks))*chunkSize }

// grow adds a chunk if the space has room. The first two are never refused, so that every run can move.
func (b *backlog) grow() bool {
	if len(b.chunks) < 2 {
		b.space.Count(chunkSize)
	} else if !b.space.Reserve(chunkSize) {
		return false
	}
	spare, _ := spareChunks.Get().(*chunk)
	b.chunks = append(b.chunks, spare)
	return true
}

// append takes what fits in the last chunk.
func (b *backlog) append(p []byte) int {
	n := copy(b.chunks[len(b.chunks)-1][(b.end-b.inMemory)%chunkSize:], p)
	b.end += int64(n)
	return n
}

// oldestChunkEnd returns the offset that follows the first chunk's bytes.
func (b *backlog) oldestChunkEnd() int64 { return min(b.inMemory+chunkSize, b.end) }

func (b *backlog) dropOldestChunk() {
	spareChunks.Put(b.chunks[0])
	b.inMemory = b.oldestChunkEnd()
	b.chunks[0] = nil
	b.chunks = b.chunks[1:]
	b.space.Count(-chunkSize)
}

// spill moves the oldest chunk to the spool, and reports whether that had room.
func (b *backlog) spill() bool {
	end := b.oldestChunkEnd()
	if len(b.files) == 0 || end > b.files[len(b.files)-1].limit {
		size := min(max((b.end-b.start())/4, minFileSize), maxFileSize)
		file, err := b.space.NewFile(size)
		if err != nil {
			return false
		}
		b.files = append(b.files, spoolFile{file, b.inMemory, b.inMemory, b.inMemory + size})
	}
	last := &b.files[len(b.files)-1]
	if _, err := last.Write(b.chunks[0][:end-b.inMemory]); err != nil {
		// The file may hold a part of the chunk, so it takes no more.
		last.limit = last.end
		if last.end == last.start {
			_ = last.Close()
			b.files = b.files[:len(b.files)-1]
		}
		return false
	}
	last.end = end
	b.dropOldestChunk()
	return true
}

// forget frees the files and chunks that end at or before an offset.
func (b *backlog) forget(before int64) {
	for len(b.files) > 0 && b.files[0].end <= before {
		_ = b.files[0].Close()
		b.files = b.files[1:]
	}
	for len(b.chunks) > 0 && b.oldestChunkEnd() <= before {
		b.dropOldestChunk()
	}
}

// view returns some of the bytes from start to end: those of a chunk in place, and those of a file in the buffer.
func (b *backlog) view(start, end int64, buffer *chunk) ([]byte, error) {
	if start >= b.inMemory {
		at := start - b.inMemory
		bytes := b.chunks[at/chunkSize][at%chunkSize:]
		return bytes[:min(int64(len(bytes)), end-start)], nil
	}
	i := 0
	for b.files[i].end <= start {
		i++
	}
	bytes := buffer[:min(end-start, b.files[i].end-start, chunkSize)]
	_, err := b.files[i].ReadAt(bytes, start-b.files[i].start)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return bytes, err
}
