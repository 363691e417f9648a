package cache

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/corral/corral/internal/rules"
)

// openBody readies a stored body that is not at hand, before any of the response is written.
func (d *delivery) openBody(spans []rules.Span, ranged bool) (err error) {
	if d.response.live != nil || d.body != nil || d.response.size == 0 || d.r.Method == http.MethodHead || len(spans) == 0 {
		return nil
	}
	if d.response.inSlices() {
		d.slices, err = openSlices(d.request, spans, ranged)
		return err
	}
	d.reader, err = d.cache.store.Open(d.response.object, d.coded, spans[0].Start, spans[len(spans)-1].End)
	d.body = d.reader.Bytes
	return err
}

func brokenBy(err error) error {
	if err == nil || errors.Is(err, ErrBroken) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrBroken, err)
}

// copyBody writes a span of the body to a part of a multipart response, or with nil straight to the client.
// A span that ends past the body runs to its end.
func (d *delivery) copyBody(span rules.Span, part io.Writer) error {
	if part == nil && span == wholeBody[0] {
		if isFragment, err := sendAsFragment(d); isFragment {
			return err
		}
	}
	var sent int64
	var err error
	if d.template {
		part = d.writerFor(part)
	}
	switch start := d.response.liveStart(); {
	case d.slices != nil:
		return brokenBy(d.slices.copyNext(d.writerFor(part)))
	case d.response.live != nil:
		sent, err = copyArriving(d.request, d.response.live, d.writerFor(part), rules.Span{Start: span.Start - start, End: span.End - start})
	case d.body == nil && d.response.size > 0:
		sent, err = d.copyStored(span, part)
	default:
		var n int
		n, err = d.copyBytes(span, part)
		sent = int64(n)
	}
	d.countSent(d.response.report.Outcome, sent)
	return brokenBy(err)
}

// writerFor compares with nil alone: comparing two writers panics for some, such as that of intercept.
func (d *delivery) writerFor(part io.Writer) io.Writer {
	if part == nil {
		return d.w
	}
	return part
}

func (d *delivery) copyBytes(span rules.Span, part io.Writer) (int, error) {
	sender, takesBodies := d.Site.(bodySender)
	switch bytes := d.body[span.Start:min(span.End, d.response.size)]; {
	case len(bytes) == 0:
		return 0, nil
	case part != nil:
		return part.Write(bytes)
	case takesBodies && len(bytes) == len(d.body) && !d.response.hasTrailer():
		return sender.SendBody(bytes)
	default:
		return d.Site.SendBytes(bytes)
	}
}

func (d *delivery) copyStored(span rules.Span, part io.Writer) (int64, error) {
	copyFile := d.Site.SendFile
	if part != nil {
		copyFile = func(file *os.File, n int64) (int64, error) { return io.CopyN(part, file, n) }
	}
	return d.reader.Send(d.writerFor(part), span.Start, span.End, copyFile)
}

func copyArriving(q *request, body arrivingBody, w io.Writer, span rules.Span) (sent int64, err error) {
	flush := func() { _ = http.NewResponseController(q.w).Flush() }
	body.SkipTo(span.Start)
	for left := span.End - span.Start; left > 0; {
		chunk, err := body.Next(q.r.Context(), left, flush)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			flush()
			return sent, err
		}
		n, err := w.Write(chunk)
		sent, left = sent+int64(n), left-int64(n)
		if err != nil {
			return sent, err
		}
	}
	return sent, nil
}
