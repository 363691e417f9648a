package cache

import (
	"errors"
	"fmt"
	"io"
	"math"
	"mime/multipart"
	"net/http"
	"net/textproto"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store/disk"
)

const noLength = -1

// delivery is a reply on its way to one client.
type delivery struct {
	entry      *entry
	body       []byte
	live       *collapse.Reader // in place of body, while that is arriving
	file       *disk.File       // in place of body, when that is only on disk
	coded      *codedBody       // that body is from
	negotiated bool             // another Accept-Encoding could get another body
	size       int64            // or noLength
	trailed    bool             // a trailer follows, which a Content-Length would rule out
	age        time.Duration    // or Unset
	whole      bool             // neither a range nor a 304 is cut from it
	date       string           // replaces the entry's
	leaderOnly http.Header
}

func (v *visit) sendStored(e *entry) error {
	v.cache.store.noteHit(e)
	v.hit = delivery{}
	d := &v.hit
	d.setWhole(e)
	d.age = max(v.now.Sub(e.terms.Born), 0)
	// Caches downstream count their own lifetime from here.
	if v.confirmed.After(e.terms.Born) {
		d.age, d.date = max(v.now.Sub(v.confirmed), 0), v.confirmed.UTC().Format(http.TimeFormat)
	}
	return v.send(d)
}

func (d *delivery) setWhole(e *entry) {
	d.entry, d.body, d.size, d.trailed = e, e.body, e.size, len(e.trailer) > 0
}

// sendReply sends a flight's reply, while its body may still be arriving.
func (t *trip) sendReply(r *reply, result collapse.Result[*reply]) error {
	d := delivery{entry: r.entry, live: result.Body, size: r.length, age: rules.Unset}
	if d.live == nil {
		d.setWhole(r.entry)
	}
	if result.Own {
		d.leaderOnly = r.leaderOnly
	} else {
		t.cache.counters.countWait(t.now.Sub(t.arrived))
	}
	if age := t.now.Sub(r.Terms.Born); r.hasLifetime && age >= time.Second || r.source == fromSharedCopy {
		d.age = max(age, 0)
	}
	if r.err != nil {
		mergeHeader(t.w.Header(), r.entry.header())
		mergeHeader(t.w.Header(), d.leaderOnly.Clone())
		t.announce()
		return r.err
	}
	if d.live == nil {
		return t.send(&d)
	}

	// A range or a HEAD needs the length, and HTTP/1.0 has no other way to show that a body broke off.
	ranged := len(t.r.Header["Range"]) > 0 && r.entry.status == http.StatusOK && !t.keepsWhole(&d)
	if d.size < 0 && r.hasLifetime && (ranged || t.r.Method == http.MethodHead || !t.r.ProtoAtLeast(1, 1)) {
		var err error
		if d.size, err = d.live.AwaitLength(t.r.Context(), maxRangeLead); err != nil {
			return t.fail(err)
		}
	}
	if ranged {
		filled, _ := d.live.Filled()
		spans, _ := rules.Spans(t.r.Header["Range"][0], d.size)
		// A leader takes what it has fetched, even if that means the whole body, and does not ask twice.
		if !result.Own && (d.size < 0 || len(spans) > 0 && spans[len(spans)-1].Start-filled > maxRangeLead) {
			t.seat.Leave()
			t.report = status.Report{Forward: t.report.Forward}
			return t.pass(status.Range)
		}
	}
	d.trailed = r.entry.value("Trailer") != ""
	return t.send(&d)
}

// send cuts the client's own 304, 206 or 416 from the reply, or sends it whole.
func (v *visit) send(d *delivery) error {
	code := d.entry.status
	d.whole = rules.HasConditions(v.r.Header) && v.keepsWhole(d)
	if len(v.Route.Encoders) > 0 {
		v.chooseCoding(d)
	}
	if v.clientHas(d) {
		v.writeHead(d, http.StatusNotModified, noLength)
		v.w.WriteHeader(http.StatusNotModified)
		return nil
	}
	spans, partial := v.spansOf(d)
	if err := v.openBody(d, spans); err != nil {
		return err
	}
	if d.file != nil {
		defer d.file.Close()
	}
	if partial {
		return v.sendSpans(d, spans)
	}
	length := d.size
	if d.trailed || code == http.StatusNoContent || code == http.StatusNotModified {
		length = noLength
	}
	v.writeHead(d, code, length)
	v.w.WriteHeader(code)
	if v.r.Method == http.MethodHead {
		return nil
	}
	if err := v.copyBody(d, spans[0], nil); err != nil {
		return err
	}
	setTrailer(v.w, d.entry.trailer)
	return nil
}

// keepsWhole reports whether the client's Range and validators are not for the cache to apply.
func (v *visit) keepsWhole(d *delivery) bool {
	e := d.entry
	return rules.VariesByConditions(e.vary) || e.value("X-Accel-Redirect") != "" || e.value("X-Sendfile") != "" ||
		v.chain.Rewrites(e.status, e.header, d.body)
}

// clientHas reports whether the client's validators match the reply.
func (v *visit) clientHas(d *delivery) bool {
	request := v.r.Header
	if d.whole || d.entry.status >= http.StatusMultipleChoices || len(request["If-None-Match"])+len(request["If-Modified-Since"]) == 0 {
		return false
	}
	validators := d.validators()
	if rules.NotModified(request, validators, v.now) {
		return true
	}
	validators.ETag = rules.StrippedETag(validators.ETag, rules.AcceptedCodings(request))
	return v.chain.StripsETags() && rules.NotModified(request, validators, v.now)
}

var wholeBody = []rules.Span{{End: math.MaxInt64}}

// spansOf returns the parts of the body that the client is to get.
func (v *visit) spansOf(d *delivery) (spans []rules.Span, partial bool) {
	if field := v.r.Header["Range"]; len(field) == 1 && !d.whole && d.entry.status == http.StatusOK && v.r.Method == http.MethodGet && d.size > 0 &&
		rules.RangeApplies(v.r.Header, d.entry.validators(), v.now) {
		if spans, valid := rules.Spans(field[0], d.size); valid {
			return spans, true
		}
	}
	return wholeBody, false
}

func (d *delivery) validators() rules.Validators {
	validators := d.entry.validators()
	if d.coded != nil {
		validators.ETag = d.coded.etag
	}
	return validators
}

func (v *visit) writeHead(d *delivery, code int, length int64) {
	if code != d.entry.status && v.report.Forward != "" && v.report.OriginStatus == 0 && v.report.Outcome != status.Stale {
		v.report.OriginStatus = d.entry.status
	}
	v.note()
	v.writeFields(d.entry, code, length, d.age)
	if d.negotiated {
		writeCodingFields(v.w.Header(), d.coded, code)
	}
	if d.date != "" {
		v.w.Header()["Date"] = []string{d.date}
	}
	if d.leaderOnly != nil {
		mergeHeader(v.w.Header(), d.leaderOnly)
	}
}

func (v *visit) sendSpans(d *delivery, spans []rules.Span) error {
	header := v.w.Header()
	contentRange := func(s rules.Span) string { return fmt.Sprintf("bytes %d-%d/%d", s.Start, s.End-1, d.size) }
	switch len(spans) {
	case 0:
		// Without the entry's fields: a cache downstream must not keep this for the object's lifetime.
		mergeHeader(header, d.leaderOnly)
		header.Set("Content-Range", fmt.Sprintf("bytes */%d", d.size))
		v.announce()
		v.w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
		return nil
	case 1:
		v.writeHead(d, http.StatusPartialContent, spans[0].End-spans[0].Start)
		header.Set("Content-Range", contentRange(spans[0]))
		v.w.WriteHeader(http.StatusPartialContent)
		return v.copyBody(d, spans[0], nil)
	}
	parts := multipart.NewWriter(v.w)
	v.writeHead(d, http.StatusPartialContent, noLength)
	contentType := header["Content-Type"]
	header.Set("Content-Type", "multipart/byteranges; boundary="+parts.Boundary())
	v.w.WriteHeader(http.StatusPartialContent)
	for _, span := range spans {
		part, err := parts.CreatePart(textproto.MIMEHeader{"Content-Type": contentType, "Content-Range": {contentRange(span)}})
		if err == nil {
			err = v.copyBody(d, span, part)
		}
		if err != nil {
			return brokenBy(err)
		}
	}
	return brokenBy(parts.Close())
}

func brokenBy(err error) error {
	if err == nil || errors.Is(err, ErrBroken) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrBroken, err)
}

// copyBody writes a span of the body to a part of a multipart reply, or with nil straight to the client.
// A span that ends past the body runs to its end.
func (v *visit) copyBody(d *delivery, span rules.Span, part io.Writer) error {
	var sent int64
	var err error
	switch {
	case d.live != nil:
		sent, err = v.copyLive(d.live, span, part)
	case d.file != nil:
		sent, err = v.copyFile(d, span, part)
	default:
		var n int
		n, err = v.copyBytes(d, span, part)
		sent = int64(n)
	}
	v.cache.counters.countSent(v.report.Outcome, sent)
	return brokenBy(err)
}

// writerFor compares with nil alone: comparing two writers panics for some, such as that of intercept.
func (v *visit) writerFor(part io.Writer) io.Writer {
	if part == nil {
		return v.w
	}
	return part
}

func (v *visit) copyBytes(d *delivery, span rules.Span, part io.Writer) (int, error) {
	sender, takesBodies := v.Site.(bodySender)
	switch bytes := d.body[span.Start:min(span.End, d.size)]; {
	case len(bytes) == 0:
		return 0, nil
	case part != nil:
		return part.Write(bytes)
	case takesBodies && len(bytes) == len(d.body) && !d.trailed:
		return sender.SendBody(bytes)
	default:
		return v.Site.SendBytes(bytes)
	}
}

func (v *visit) copyLive(body *collapse.Reader, span rules.Span, part io.Writer) (sent int64, err error) {
	w := v.writerFor(part)
	flush := func() { _ = http.NewResponseController(v.w).Flush() }
	body.SkipTo(span.Start)
	for left := span.End - span.Start; left > 0; {
		chunk, err := body.Next(v.r.Context(), left, flush)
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
