package cache

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"runtime"
	"strings"

	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"github.com/corral/corral/internal/coding"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store"
)

const (
	// minCompressed is the size below which compressing gains nothing worth a copy.
	minCompressed = 512
	// maxCompressedEarly is the size from which a copy does not take the place of the plain body.
	maxCompressedEarly = 1 << 20
)

// Encoder compresses stored bodies in one coding.
type Encoder struct {
	Coding rules.Codings
	Encode func(to io.Writer, body []byte) error
}

// compressor compresses each stored body once, on a bounded number of cores.
type compressor struct {
	store *store.Store
	once  singleflight.Group
	cores *semaphore.Weighted
}

func newCompressor(objects *store.Store) *compressor {
	return &compressor{store: objects, cores: semaphore.NewWeighted(int64(runtime.GOMAXPROCS(0)))}
}

// coded returns an object's body in the encoder's coding, or nil if the object is not in memory.
func (c *compressor) coded(o *store.Object, encoder *Encoder, log *zap.Logger) *store.Coded {
	if coded := o.Coded(encoder.Coding); coded != nil {
		return coded
	}
	return c.compress(o, encoder, log)
}

func (c *compressor) compress(o *store.Object, encoder *Encoder, log *zap.Logger) *store.Coded {
	result, _, _ := c.once.Do(fmt.Sprint(o.Identity(), encoder.Coding), func() (any, error) {
		current := c.store.Current(o)
		if current == nil || current.Size > c.store.Limits().ObjectSize {
			return nil, nil
		}
		if coded := current.Coded(encoder.Coding); coded != nil {
			return coded, nil
		}
		_ = c.cores.Acquire(context.Background(), 1) // fails only with its context
		defer c.cores.Release(1)
		var coded *store.Coded
		c.store.Move(current.Size, func() { coded = c.encode(current, encoder, log) })
		return coded, nil
	})
	coded, _ := result.(*store.Coded)
	return coded
}

func (c *compressor) encode(o *store.Object, encoder *Encoder, log *zap.Logger) *store.Coded {
	o = c.store.HoldCurrent(o)
	if o == nil {
		return nil
	}
	defer o.Release()
	plain, err := o.ReadAll()
	if err != nil {
		return nil // sending the body will find the same, and deal with it
	}
	var packed bytes.Buffer
	var body []byte
	if err := encoder.Encode(&packed, plain); err != nil {
		log.Error("cannot compress a stored body", zap.String("url", o.Locators[0]), zap.Error(err))
	} else if packed.Len() < len(plain) || encoder.Coding == parsedTemplate {
		body = bytes.Clone(packed.Bytes())
	}
	etag := rules.CodedETag(o.Header.Get("Etag"), encoder.Coding) // may be part of the object's text, which the copy outlives
	coded := &store.Coded{Coding: encoder.Coding, ETag: strings.Clone(etag), Decode: decoderFor(encoder.Coding)}
	c.store.AddCoded(o, coded, body)
	return coded
}

// decoderFor returns nil for a coding that Corral cannot read.
func decoderFor(from rules.Codings) func(coded []byte, size int64) ([]byte, error) {
	if from&coding.Readable == 0 {
		return nil
	}
	return func(coded []byte, size int64) ([]byte, error) {
		r, err := coding.NewReader(from.String(), bytes.NewReader(coded))
		if err != nil {
			return nil, err
		}
		defer func() { _ = r.Close() }()
		plain := make([]byte, size)
		_, err = io.ReadFull(r, plain)
		return plain, err
	}
}
