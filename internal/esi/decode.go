package esi

import (
	"fmt"
	"io"
	"iter"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/corral/corral/internal/rules"
)

// Codings are those that a template or a fragment may come in.
const Codings = rules.Gzip | rules.Zstd

// maxWindow is the largest that HTTP allows zstd (RFC 9659).
const maxWindow = 8 << 20

// decoding returns a writer that undoes a Content-Encoding. It must be closed.
func decoding(coding string, to io.WriteCloser) io.WriteCloser {
	if coding == "" || strings.EqualFold(coding, "identity") {
		return to
	}
	d := new(decoder)
	d.resume, d.stop = iter.Pull(func(wait func(struct{}) bool) {
		d.wait = wait
		if d.err = decode(coding, d, to); d.err == nil {
			d.err = to.Close()
		}
	})
	return d
}

func decode(coding string, from io.Reader, to io.Writer) error {
	switch rules.CodingNamed(coding) {
	case rules.Gzip:
		plain, err := gzip.NewReader(from)
		if err == nil {
			_, err = io.Copy(to, plain)
		}
		return err
	case rules.Zstd:
		plain, err := zstd.NewReader(from, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
		if err == nil {
			defer plain.Close()
			_, err = io.Copy(to, plain)
		}
		return err
	default:
		return fmt.Errorf("cannot read Content-Encoding %q; accepted: gzip, zstd", coding)
	}
}

// decoder turns a decompressor, which reads, into a writer. That runs as a coroutine, so only during Write and Close.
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
	if d.resume(); d.err != nil {
		return 0, d.err
	}
	return len(p), nil
}

func (d *decoder) Close() error {
	d.stop()
	return d.err
}
