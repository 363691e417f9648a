package cache

import (
	"errors"
	"math"
	"mime/multipart"
	"net/http"
	"net/textproto"
	"slices"

	"github.com/corral/corral/internal/esi"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

var wholeBody = []rules.Span{{End: math.MaxInt64}}

// delivery is a response on its way to one client. A range is a filter on it.
type delivery struct {
	*request
	body          []byte       // if it is at hand as a whole
	reader        store.Reader // of a body that is large, or only on disk
	slices        *sliceReader // of a body in slices
	coded         *store.Coded // the compressed copy that is sent, if any
	compressLater *Encoder     // that the client would have got, were the body not still arriving
	negotiated    bool         // another Accept-Encoding could get another body
	whole         bool         // neither a range nor a 304 is cut from it
	template      bool         // of ESI, whose bytes must go through the writer
}

// deliver writes the request's response.
func deliver(q *request) step {
	r := &q.response
	if r.object == nil {
		mergeHeader(q.w.Header(), r.ownFields)
		q.setCacheStatus()
		if r.err == nil {
			q.w.WriteHeader(r.code)
		}
		return stepDone
	}
	if r.fromStore {
		q.cache.store.NoteHit(r.object)
	}
	if q.isStripped && needsOwnRedirect(q) {
		return passWithQuery(q)
	}
	d := &q.delivery
	*d = (delivery{request: q})
	if r.live == nil {
		d.body = r.object.SmallBody(nil)
	}
	if r.inSlices() {
		return deliverSlices(d)
	}
	// A body that is lost before anything is written leaves the request as it was.
	r.err = d.send()
	if errors.Is(r.err, store.ErrLost) && !errors.Is(r.err, ErrBroken) {
		r.err, q.lostBody = nil, true
		return stepLookup
	}
	if d.compressLater != nil && r.err == nil && r.report.Stored && q.cache.store.Full() {
		d.compressStored()
	}
	return stepDone
}

// compressStored spares a full store the plain body of a page that may never be hit while it is there.
func (d *delivery) compressStored() {
	if d.response.size >= 0 {
		_ = http.NewResponseController(d.w).Flush() // the client need not wait, as it knows the length
	}
	if o := d.cache.store.Current(d.response.object); o != nil && o.Size >= minCompressed && o.Size < maxCompressedEarly && len(o.Trailer) == 0 {
		d.cache.compressor.coded(o, d.compressLater, d.Route.Log)
	}
}

// deliverSlices makes a miss of the request if it needs the origin before its response begins.
func deliverSlices(d *delivery) step {
	r := &d.response
	r.size = rules.WholeSize(r.object.Header.Get("Content-Range"))
	defer func() { d.slices.close() }()
	r.err = d.send()
	if errors.Is(r.err, errGap) {
		return fetchGap(d.request)
	}
	return stepDone
}

// send cuts the client's own 304, 206 or 416 from the response, or sends it whole.
func (d *delivery) send() error {
	o := d.response.object
	code := d.response.status()
	d.whole = rules.HasConditions(d.r.Header) && (code == http.StatusPartialContent || sentWhole(d.request, o, d.body))
	if page, assembles := d.w.(*esi.Writer); assembles {
		defer page.Expect(esi.Unknown)
		d.template = expectTemplate(page, d)
		if d.template && !d.response.isPart {
			return sendTemplate(page, d)
		}
	}
	if len(d.Route.Encoders) > 0 && !d.template {
		d.chooseCoding()
	}
	if d.notModified() {
		refreshHead(d.request)
		d.writeHeader(http.StatusNotModified, noLength)
		d.w.WriteHeader(http.StatusNotModified)
		return nil
	}
	spans, partial := d.spans()
	if err := d.openBody(spans, partial); err != nil {
		return err
	}
	defer d.reader.Close()
	refreshHead(d.request)
	if partial {
		return d.sendRanges(spans)
	}
	if d.needsDecoding() {
		return d.sendDecoded(code)
	}
	length := d.response.size
	if o.ForHead || d.response.hasTrailer() || o.Status == http.StatusNoContent || o.Status == http.StatusNotModified {
		length = noLength
	}
	d.writeHeader(code, length)
	d.w.WriteHeader(code)
	if d.r.Method == http.MethodHead {
		return nil
	}
	if err := d.copyBody(spans[0], nil); err != nil {
		return err
	}
	writeTrailer(d.w, o.Trailer)
	return nil
}

// sentWhole reports whether the client's Range and validators are not for the cache to apply.
// The body is nil if it is not at hand.
func sentWhole(q *request, o *store.Object, body []byte) bool {
	return rules.VariesByConditions(o.Vary, q.r.Header) || o.Header.Get("X-Accel-Redirect") != "" || o.Header.Get("X-Sendfile") != "" ||
		q.chain.Rewrites(o, body)
}

// chooseCoding switches to the first of the route's codings that the client accepts.
func (d *delivery) chooseCoding() {
	r, o, asked := &d.response, d.response.object, d.r.Header
	if !o.Compressible || r.size >= 0 && r.size < minCompressed || r.live == nil && r.hasTrailer() || d.chain.Rewrites(o, nil) || !d.chain.MayCompress() {
		return
	}
	d.negotiated = true
	// Ranges are cut from the origin's own bytes, which are the same on every node and in every release.
	if len(asked["Range"]) > 0 || d.hasCacheControl() && d.clientCacheControl().NoTransform {
		return
	}
	// The client has the plain copy, or an encode directive outside has taken the suffix off its tag.
	if len(asked["If-None-Match"]) > 0 && rules.NotModified(asked, o.Header.Validators(), d.now) {
		return
	}
	accepted := rules.AcceptedCodings(asked)
	i := slices.IndexFunc(d.Route.Encoders, func(encoder Encoder) bool { return accepted&encoder.Coding != 0 })
	switch {
	case i < 0:
	case r.live != nil:
		if d.r.Method != http.MethodHead {
			d.compressLater = &d.Route.Encoders[i]
		}
	default:
		if coded := d.cache.compressor.coded(o, &d.Route.Encoders[i], d.Route.Log); coded != nil && coded.Size() > 0 {
			d.coded, d.body, r.size = coded, o.SmallBody(coded), coded.Size()
		}
	}
}

// notModified reports whether the client's validators match the response.
func (d *delivery) notModified() bool {
	o, asked := d.response.object, d.r.Header
	if d.whole || o.Status >= http.StatusMultipleChoices || len(asked["If-None-Match"])+len(asked["If-Modified-Since"]) == 0 {
		return false
	}
	validators := o.Header.Validators()
	if d.coded != nil {
		validators.ETag = d.coded.ETag
	}
	if rules.NotModified(asked, validators, d.now) {
		return true
	}
	validators.ETag = rules.StrippedETag(validators.ETag, rules.AcceptedCodings(asked))
	return d.chain.StripsETags() && rules.NotModified(asked, validators, d.now)
}

// spans returns the parts of the body that the client is to get.
func (d *delivery) spans() (spans []rules.Span, partial bool) {
	o, field, size := d.response.object, d.r.Header["Range"], max(d.response.size, d.response.arrived)
	if len(field) == 1 && !d.whole && o.WholeStatus() == http.StatusOK && d.r.Method == http.MethodGet && size > 0 && offersRanges(o) &&
		rules.RangeApplies(d.r.Header, o.Header.Validators(), d.now) {
		if spans, valid := rules.Spans(field[0], size); valid {
			return spans, true
		}
	}
	return wholeBody, false
}

func (d *delivery) sendRanges(spans []rules.Span) error {
	header, size := d.w.Header(), d.response.size
	contentRange := func(s rules.Span) string { return rules.Part{Span: s, Size: size}.String() }
	switch len(spans) {
	case 0:
		// Without the object's fields: a cache downstream must not keep this for the object's lifetime.
		mergeHeader(header, d.response.ownFields)
		header.Set("Content-Range", contentRange(rules.Span{}))
		d.setCacheStatus()
		d.w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
		return nil
	case 1:
		d.writeHeader(http.StatusPartialContent, spans[0].End-spans[0].Start)
		if spans[0].End-spans[0].Start != size {
			rules.DropBodyFields(header)
		}
		header.Set("Content-Range", contentRange(spans[0]))
		d.w.WriteHeader(http.StatusPartialContent)
		return d.copyBody(spans[0], nil)
	}
	parts := multipart.NewWriter(d.w)
	d.writeHeader(http.StatusPartialContent, noLength)
	rules.DropBodyFields(header)
	contentType := header["Content-Type"]
	header.Set("Content-Type", "multipart/byteranges; boundary="+parts.Boundary())
	d.w.WriteHeader(http.StatusPartialContent)
	for _, span := range spans {
		part, err := parts.CreatePart(textproto.MIMEHeader{"Content-Type": contentType, "Content-Range": {contentRange(span)}})
		if err == nil {
			err = d.copyBody(span, part)
		}
		if err != nil {
			return brokenBy(err)
		}
	}
	return brokenBy(parts.Close())
}

// writeHeader fills in the client's header for a status, and records the outcome.
func (d *delivery) writeHeader(code int, length int64) {
	r, header := &d.response, d.w.Header()
	if code != r.object.Status && r.report.Forward != "" && r.report.OriginStatus == 0 && r.report.Outcome != status.Stale {
		r.report.OriginStatus = r.object.Status
	}
	d.recordOutcome()
	writeFields(header, r, code, length)
	if r.inSlices() || r.isPart {
		delete(header, "Content-Range")
	}
	if d.negotiated {
		writeCodingFields(header, d.coded, code)
	}
	if r.date != "" {
		header["Date"] = []string{r.date}
	}
	if r.ownFields != nil {
		mergeHeader(header, r.ownFields)
	}
	if d.Route.Policy.TellsBrowsers {
		d.tellBrowser(header)
	}
}
