package coding

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

var text = []byte(strings.Repeat("a line of a page\n", 1000))

var encoders = map[string]func(io.Writer, []byte) error{
	"gzip": Pooled(func() *gzip.Writer { return gzip.NewWriter(nil) }),
	"zstd": Pooled(func() *zstd.Encoder { encoder, _ := zstd.NewWriter(nil); return encoder }),
}

func encoded(t *testing.T, name string) []byte {
	var packed bytes.Buffer
	if err := encoders[name](&packed, text); err != nil {
		t.Fatal(err)
	}
	return packed.Bytes()
}

type sink struct {
	bytes.Buffer
	closed bool
}

func (s *sink) Close() error {
	s.closed = true
	return nil
}

// decodeInPieces writes a body to a decoder, seven bytes at a time.
func decodeInPieces(name string, body []byte) (*sink, error) {
	plain := new(sink)
	decoder := NewDecoder(name, plain)
	for piece := range slices.Chunk(body, 7) {
		if _, err := decoder.Write(piece); err != nil {
			break // Close returns it too
		}
	}
	return plain, decoder.Close()
}

func TestEachCodingIsUndone(t *testing.T) {
	for name, body := range map[string][]byte{
		"": text, "Identity": text, "gzip": encoded(t, "gzip"), "X-GZIP": encoded(t, "gzip"), "zstd": encoded(t, "zstd"),
	} {
		reader, err := NewReader(name, bytes.NewReader(body))
		if err != nil || !CanRead(name) {
			t.Fatalf("%q cannot be read: %v", name, err)
		}
		if got, err := io.ReadAll(reader); err != nil || !bytes.Equal(got, text) {
			t.Errorf("%q: the reader gave %d bytes and %v", name, len(got), err)
		}
		if got, err := decodeInPieces(name, body); err != nil || !got.closed || !bytes.Equal(got.Bytes(), text) {
			t.Errorf("%q: the decoder gave %d bytes and %v", name, got.Len(), err)
		}
	}
}

func TestBodyThatIsCutShortNeverEnds(t *testing.T) {
	for name := range encoders {
		body := encoded(t, name)
		if got, err := decodeInPieces(name, body[:len(body)-3]); err == nil || got.closed {
			t.Errorf("%s: got %v, and closed is %t", name, err, got.closed)
		}
	}
}

func TestOtherCodingsAreRefused(t *testing.T) {
	for _, name := range []string{"br", "deflate", "gzip, gzip"} {
		if _, err := decodeInPieces(name, text); err == nil || CanRead(name) {
			t.Errorf("%q was read", name)
		}
	}
}

func TestZstdWindowIsBounded(t *testing.T) {
	// An empty frame whose header asks for a window of 2^(10+exponent) bytes.
	frame := func(exponent byte) []byte { return []byte{0x28, 0xb5, 0x2f, 0xfd, 0, exponent << 3, 1, 0, 0} }
	if _, err := decodeInPieces("zstd", frame(13)); err != nil {
		t.Errorf("8 MiB gave %v", err)
	}
	if _, err := decodeInPieces("zstd", frame(14)); err == nil {
		t.Error("16 MiB was accepted")
	}
}
