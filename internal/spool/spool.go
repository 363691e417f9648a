// Package spool holds bytes that belong to one request, such as its query or the fragments of its page.
//
//   - They take the same room as the bodies of fetches, but each kind is counted apart, in an Account.
//   - What does not fit in memory goes to a file.
//   - A write never fails. If there is no file to be had, the bytes stay in memory and are counted, past the limit.
package spool

import (
	"io"
	"sync/atomic"

	"github.com/corral/corral/collapse"
)

// smallSize is what a buffer may hold whatever the limit. It is also how much of a file is read at a time.
const smallSize = 16 << 10

// Account is one owner's part of a Space.
type Account struct {
	Space *collapse.Space
	held  atomic.Int64
}

// Held returns the bytes in memory.
func (a *Account) Held() int64 { return a.held.Load() }

// Reserve takes memory if the limit allows. Count gives it back.
func (a *Account) Reserve(n int64) bool {
	if !a.Space.Reserve(n) {
		return false
	}
	a.held.Add(n)
	return true
}

// Count adds to the memory in use whatever the limit, or with a negative number gives some back.
func (a *Account) Count(n int64) {
	if n != 0 {
		a.Space.Count(n)
		a.held.Add(n)
	}
}

// Buffer is written by one goroutine. After that, any number may read it. It needs one call of Close.
type Buffer struct {
	Account *Account
	// Expected is the size that was announced, if any. A buffer that is no longer small takes all of that at once.
	Expected int64

	file       collapse.File // holds the first bytes
	inFile     int64
	memory     []byte // holds the rest
	fileFailed bool
	overflowed bool
}

// Size returns how many bytes were written.
func (b *Buffer) Size() int64 { return b.inFile + int64(len(b.memory)) }

// Overflowed reports whether the buffer was ever refused memory.
func (b *Buffer) Overflowed() bool { return b.overflowed }

// Bytes returns all that was written, unless some is in a file.
func (b *Buffer) Bytes() (all []byte, inMemory bool) {
	if b.inFile > 0 {
		return nil, false
	}
	return b.memory, true
}

// Write appends a copy of p.
func (b *Buffer) Write(p []byte) (int, error) {
	usesFile := b.file != nil && !b.fileFailed
	if usesFile || !b.grow(len(p), b.fileFailed) {
		if b.writeToFile(p) {
			return len(p), nil
		}
		b.fileFailed = true
		b.grow(len(p), true)
	}
	b.memory = append(b.memory, p...)
	return len(p), nil
}

// grow makes room in memory for n more bytes, if the limit allows or it must.
func (b *Buffer) grow(n int, must bool) bool {
	need, have := int64(len(b.memory)+n), int64(cap(b.memory))
	if need <= have {
		return true
	}
	capacity := max(need, 2*have)
	if need <= b.Expected {
		capacity = min(capacity, b.Expected)
		if capacity > smallSize && !must {
			capacity = b.Expected
		}
	}
	if !b.Account.Reserve(capacity - have) {
		b.overflowed = true
		if !must && capacity > smallSize {
			return false
		}
		b.Account.Count(capacity - have)
	}
	b.memory = append(make([]byte, 0, capacity), b.memory...)
	return true
}

// writeToFile moves what is in memory to the file, and then p.
func (b *Buffer) writeToFile(p []byte) bool {
	if b.file == nil {
		file, err := b.Account.Space.NewFile(0)
		if err != nil {
			return false
		}
		b.file = file
		if _, err := file.Write(b.memory); err != nil {
			return false
		}
		b.inFile = int64(len(b.memory))
		b.Account.Count(-int64(cap(b.memory)))
		b.memory = nil
	}
	if _, err := b.file.Write(p); err != nil {
		return false
	}
	b.inFile += int64(len(p))
	return true
}

// ReadAt implements io.ReaderAt.
func (b *Buffer) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < b.inFile {
		n, err = b.file.ReadAt(p[:min(int64(len(p)), b.inFile-offset)], offset)
		if err != nil {
			return n, err
		}
	}
	if start := offset + int64(n) - b.inFile; start >= 0 && start < int64(len(b.memory)) {
		n += copy(p[n:], b.memory[start:])
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// Send writes the part from start to end.
func (b *Buffer) Send(w io.Writer, start, end int64) error {
	if all, inMemory := b.Bytes(); inMemory {
		_, err := w.Write(all[start:end])
		return err
	}
	// Hiding the writer's ReadFrom keeps it from bringing a larger buffer.
	n, err := io.CopyBuffer(struct{ io.Writer }{w}, io.NewSectionReader(b, start, end-start), make([]byte, smallSize))
	if err == nil && n < end-start {
		return io.ErrUnexpectedEOF
	}
	return err
}

// Close gives the room back. A late reader still gets what was in memory, and an error for what was in the file.
func (b *Buffer) Close() {
	b.Account.Count(-int64(cap(b.memory)))
	if b.file != nil {
		_ = b.file.Close() // nothing in it is needed
	}
}
