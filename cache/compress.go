package cache

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/rules"
)

// minCompressed is the size below which compressing gains nothing worth a copy.
const minCompressed = 512

// Encoder compresses stored bodies in one coding.
type Encoder struct {
	Coding rules.Codings
	Encode func(to io.Writer, body []byte) error
}

// codedBody is a stored body in another coding.
type codedBody struct {
	coding rules.Codings
	body   []byte // nil if it came out no smaller
	etag   string
}

func (e *entry) codedAs(coding rules.Codings) *codedBody {
	for _, coded := range e.coded {
		if coded.coding == coding {
			return coded
		}
	}
	return nil
}

// chooseCoding switches a delivery to the first of the route's codings that the client accepts.
func (v *visit) chooseCoding(d *delivery) {
	request := v.r.Header
	if !d.entry.compressible || d.size >= 0 && d.size < minCompressed || d.live == nil && len(d.entry.trailer) > 0 ||
		v.chain.Rewrites(d.entry.status, d.entry.header, nil) {
		return
	}
	d.negotiated = true
	// Ranges are cut from the origin's own bytes, which are the same on every node and in every release.
	if d.live != nil || len(request["Range"]) > 0 || len(request["Cache-Control"]) > 0 && v.wishes().NoTransform {
		return
	}
	// The client has the plain copy, or an encode directive outside has taken the suffix off its tag.
	if len(request["If-None-Match"]) > 0 && rules.NotModified(request, d.entry.validators(), v.now) {
		return
	}
	accepted := rules.AcceptedCodings(request)
	for i := range v.Route.Encoders {
		if encoder := &v.Route.Encoders[i]; accepted&encoder.Coding != 0 {
			coded := d.entry.codedAs(encoder.Coding)
			if coded == nil {
				coded = v.cache.compress(d.entry, encoder, v.Route.Log)
			}
			if coded != nil && coded.body != nil {
				d.coded, d.body, d.size = coded, coded.body, int64(len(coded.body))
			}
			return
		}
	}
}

// compress adds a coded body to a stored entry, once however many ask. It returns nil if the entry is not stored.
func (c *Cache) compress(e *entry, encoder *Encoder, log *zap.Logger) *codedBody {
	result, _, _ := c.once.Do(fmt.Sprintf("%p %d", e.marks, encoder.Coding), func() (any, error) {
		current := c.store.current(e)
		if current == nil || current.size > c.limits.Load().MaxObjectSize {
			return nil, nil
		}
		if coded := current.codedAs(encoder.Coding); coded != nil {
			return coded, nil
		}
		_ = c.compressions.Acquire(context.Background(), 1) // fails only with its context
		defer c.compressions.Release(1)
		plain := current.body
		if current.onlyOnDisk() {
			var err error
			if plain, err = current.file.Bytes(); err != nil {
				return nil, err // sending the file will find the same, and deal with it
			}
		}
		etag := rules.CodedETag(e.value("Etag"), encoder.Coding) // may be part of the entry's text, which the copy outlives
		coded := &codedBody{coding: encoder.Coding, etag: strings.Clone(etag)}
		var packed bytes.Buffer
		if err := encoder.Encode(&packed, plain); err != nil {
			log.Error("cannot compress a stored body", zap.String("url", e.locators[0]), zap.Error(err))
		} else if packed.Len() < len(plain) {
			coded.body = bytes.Clone(packed.Bytes())
		}
		c.store.amend(e, func(next *entry) { next.coded = append(slices.Clip(next.coded), coded) })
		return coded, nil
	})
	coded, _ := result.(*codedBody)
	return coded
}

func writeCodingFields(header http.Header, coded *codedBody, code int) {
	values := []string{"Accept-Encoding", "", ""}
	if !rules.VariesByCoding(header) {
		addField(header, "Vary", values[:1:1])
	}
	if coded == nil {
		return
	}
	values[1], values[2] = coded.coding.String(), coded.etag
	if code != http.StatusNotModified {
		header["Content-Encoding"] = values[1:2:2]
	}
	if coded.etag != "" {
		header["Etag"] = values[2:]
	}
}
