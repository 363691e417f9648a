// Package coding compresses and decompresses bodies: gzip and zstd, and any encoder that Caddy has.
//
// It starts no goroutine to decompress, and bounds the memory that takes. The caller bounds the size of the result.
package coding

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
	"sync"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/corral/corral/internal/rules"
)

// Readable are the codings that can be undone.
const Readable = rules.Gzip | rules.Zstd

// maxWindow is the largest that HTTP allows zstd (RFC 9659).
const maxWindow = 8 << 20

// IsIdentity reports whether a Content-Encoding leaves the body as it is.
func IsIdentity(name string) bool { return name == "" || strings.EqualFold(name, "identity") }

// CanRead reports whether NewReader and NewDecoder know a Content-Encoding.
func CanRead(name string) bool { return IsIdentity(name) || rules.CodingNamed(name)&Readable != 0 }

// NewReader undoes a Content-Encoding. Closing the reader does not close from.
func NewReader(name string, from io.Reader) (io.ReadCloser, error) {
	if IsIdentity(name) {
		return io.NopCloser(from), nil
	}
	switch rules.CodingNamed(name) {
	case rules.Gzip:
		plain, err := gzip.NewReader(from)
		if err != nil {
			return nil, err
		}
		return plain, nil
	case rules.Zstd:
		plain, err := zstd.NewReader(from, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
		if err != nil {
			return nil, err
		}
		return plain.IOReadCloser(), nil
	}
	return nil, fmt.Errorf("cannot read Content-Encoding %q; accepted: gzip, zstd", name)
}

// NewDecoder returns a writer that undoes a Content-Encoding. It must be closed. It closes to only after a whole body.
func NewDecoder(name string, to io.WriteCloser) io.WriteCloser {
	if IsIdentity(name) {
		return to
	}
	d := new(decoder)
	d.resume, d.stop = iter.Pull(func(wait func(struct{}) bool) {
		d.wait = wait
		d.err = decode(name, d, to)
	})
	return d
}

func decode(name string, from io.Reader, to io.WriteCloser) error {
	plain, err := NewReader(name, from)
	if err != nil {
		return err
	}
	defer func() { _ = plain.Close() }() // the copy has met any error
	if _, err := io.Copy(to, plain); err != nil {
		return err
	}
	return to.Close()
}

// decoder turns a decompressor, which reads, into a writer. The decompressor is a coroutine, so it runs only
// during Write and Close.
type decoder struct {
	input  []byte
	wait   func(struct{}) bool
	resume func() (struct{}, bool)
	stop   func()
	err    error
}

func (d *decoder) Read(p []byte) (int, error) {
	for len(d.input) == 0 {
		if !d.wait(struct{}{}) {
			return 0, io.EOF
		}
	}
	n := copy(p, d.input)
	d.input = d.input[n:]
	return n, nil
}

func (d *decoder) Write(p []byte) (int, error) {
	d.input = p
	d.resume()
	if d.err != nil {
		return 0, d.err
	}
	return len(p), nil
}

func (d *decoder) Close() error {
	d.stop()
	return d.err
}

// Encoder is a compressor that can be used again, as those of Caddy's encode can.
type Encoder interface {
	io.WriteCloser
	Reset(to io.Writer)
}

// Pooled returns a function that compresses a whole body. It is safe for concurrent use, and reuses its encoders.
func Pooled[E Encoder](newEncoder func() E) func(to io.Writer, body []byte) error {
	idle := &sync.Pool{New: func() any { return newEncoder() }}
	return func(to io.Writer, body []byte) error {
		encoder, _ := idle.Get().(E)
		defer idle.Put(encoder)
		defer encoder.Reset(nil)
		encoder.Reset(to)
		_, err := encoder.Write(body)
		return errors.Join(err, encoder.Close())
	}
}
