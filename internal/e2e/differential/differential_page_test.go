package differential

import (
	"compress/gzip"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const (
	// rangeCap is the most that an origin with cappedRanges sends in one part. It is no whole number of slices.
	rangeCap = 600
	// growth is what each edition appends to a page that grows.
	growth = 700
	// A nonce tells which kind of response it was made for. A serial number follows.
	bodyNonce, notModifiedNonce = "nonce-200-", "nonce-304-"
)

// labelFor returns what the origin says to a user about caching a page.
func (p sitePage) labelFor(user string, state originState) rig.Lines {
	label := slices.Clone(p.label)
	without := func(field string) rig.Lines {
		return slices.DeleteFunc(label, func(line string) bool { return strings.HasPrefix(line, field+": ") })
	}
	switch {
	case p.guests == usersVary && user == "guest":
		return without("Vary")
	case p.guests == sharedRefusal && user == "guest":
		return rig.Lines{fixture.ForEveryone}
	case p.guests == usersPrivate && user != "guest":
		return append(without("Cache-Control"), "Cache-Control: private")
	case state.renewed:
		return append(without("Cache-Control"), fixture.ForEveryone)
	}
	return label
}

// variesByCoding reports whether the origin's own Vary names Accept-Encoding for every client.
func (p sitePage) variesByCoding() bool {
	return p.coding.negotiated() || strings.Contains(strings.Join(p.labelFor("guest", originState{}), "\n"), "Accept-Encoding")
}

// servePage answers with a page's own body, in the way of its habits.
func (o *honestOrigin) servePage(w http.ResponseWriter, r *http.Request, page sitePage, user string) {
	state, answer := o.state.Load(), httptest.NewRecorder()
	header := answer.Header()
	maps.Copy(header, w.Header())
	clear(w.Header())

	name := user + page.path
	if page.edited {
		name = fmt.Sprint("edition", state.edition)
	}
	if page.cookie.shown {
		name = header.Get("Set-Cookie") + "/" + name
	}
	body, serial := pageText(name), fmt.Sprintf("%06d", o.nonces.Add(1))
	if page.long {
		body = rig.Text(name, 2*sliceSize) + body
	}
	if page.grows {
		body += strings.Repeat(rig.Text("more", growth), state.edition)
	}
	if page.nonce {
		header.Set("Content-Security-Policy", "script-src '"+bodyNonce+serial+"'")
		body = body[:20] + bodyNonce + serial + body[20:] // where no range begins or ends
	}
	if page.notModified == lessVary {
		header.Add("Vary", "Accept-Language")
	}
	if page.coding.negotiated() {
		header.Add("Vary", "Accept-Encoding")
	}
	zips := page.coding == alwaysGzip || page.coding.negotiated() && strings.Contains(r.Header.Get("Accept-Encoding"), "gzip")
	if zips {
		body = zipped(body)
	}
	second := page.twoBackends && (state.second || !state.pinned && o.turns.Add(1)%2 == 0)
	modified := page.setValidators(header, name, state.edition, second)
	http.ServeContent(answer, page.asUnderstood(r, len(body), zips), "", modified, strings.NewReader(body))

	if answer.Code == http.StatusNotModified && (page.edited || page.twoBackends) && page.holdsAnother(r.Header, header) {
		o.lacking.Add(1)
	}
	switch {
	case answer.Code == http.StatusNotModified:
		page.alterNotModified(header, serial)
	case zips && answer.Code < http.StatusMultipleChoices:
		page.markZipped(header)
	}
	if page.ranges == ignoredRanges {
		header.Del("Accept-Ranges")
	}
	// A cache asks again at once after a part that is not what it asked for, or not what its client did.
	misses := page.ranges == cappedRanges || slices.Contains(page.label, "Vary: Range") || o.setup.has("templates")
	if answer.Code < http.StatusMultipleChoices && !misses {
		o.spent.Store(r.Header.Get(serialField), true)
	}
	maps.Copy(w.Header(), header)
	w.WriteHeader(answer.Code)
	if state.failure == breakingOff {
		answer.Body.Truncate(answer.Body.Len() / 2) // net/http then closes the connection
	}
	_, _ = answer.Body.WriteTo(w)
}

// holdsAnother reports whether a request's validators are those of another edition than the one that a 304 names.
func (p sitePage) holdsAnother(request, notModified http.Header) bool {
	if p.validators == dateOnly {
		return request.Get("If-Modified-Since") != notModified.Get("Last-Modified")
	}
	tag := request.Get("If-None-Match")
	return tag != "" && !strings.Contains(tag, strings.Trim(notModified.Get("ETag"), `W/"`))
}

// setValidators returns the page's time, which is zero if it states none.
func (p sitePage) setValidators(header http.Header, name string, edition int, secondBackend bool) time.Time {
	modified, _ := http.ParseTime(header.Get("Last-Modified"))
	fileTime, later := "18cc251f400", time.Duration(0)
	if p.grows {
		name += fmt.Sprint("+", edition)
		later += time.Duration(edition) * 24 * time.Hour
	}
	if secondBackend {
		name, fileTime = name+"@2", "18cc288e280"
		later += time.Hour
	}
	if !modified.IsZero() {
		modified = modified.Add(later)
	}
	switch p.validators {
	case strongTag:
		header.Set("ETag", `"`+name+`"`)
	case weakTag:
		header.Set("ETag", `W/"`+name+`"`)
	case fileTag:
		header.Set("ETag", `W/"2ce-`+fileTime+`"`)
	case dateOnly:
		if p.edited {
			return modified.AddDate(0, 0, -edition) // each edit is a rollback
		}
	}
	return modified
}

// asUnderstood returns the request that the origin acts on.
func (p sitePage) asUnderstood(r *http.Request, size int, zips bool) *http.Request {
	r = r.Clone(r.Context())
	if tag := r.Header.Get("If-None-Match"); tag != "" && p.coding == suffixedGzip {
		r.Header.Set("If-None-Match", strings.Replace(tag, `-gzip"`, `"`, 1))
	}
	// By going by the date alone, it can answer 304 with an ETag that the request did not have.
	if p.edited && r.Header.Get("If-Modified-Since") != "" {
		r.Header.Del("If-None-Match")
	}
	first, last, ranged := askedRange(r.Header.Get("Range"), size)
	switch {
	case p.ranges == ignoredRanges, zips && p.coding == weakenedGzip:
		r.Header.Del("Range")
	case p.ranges == cappedRanges && ranged && first <= last:
		r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first, min(last, first+rangeCap-1)))
	}
	return r
}

func (p sitePage) alterNotModified(header http.Header, serial string) {
	switch p.notModified {
	case bare:
		maps.DeleteFunc(header, func(name string, _ []string) bool { return name != "Etag" && name != "Last-Modified" })
	case lessVary:
		header.Set("Vary", "Accept-Language")
		header.Del("Age")
	case otherType:
		header["content-type"] = []string{"text/html"} // in lower case, or net/http would remove it
	case longerLife:
		header.Del("Age")
		header.Del("Cache-Control")
		rig.Lines{fixture.ForEveryone}.AddTo(header)
	case faithful:
	}
	if p.nonce {
		header.Set("Content-Security-Policy", "script-src '"+notModifiedNonce+serial+"'")
	}
}

func (p sitePage) markZipped(header http.Header) {
	header.Set("Content-Encoding", "gzip")
	if p.coding == alwaysGzip {
		return
	}
	if p.coding == weakenedGzip {
		header.Del("Accept-Ranges")
	}
	switch tag := header.Get("ETag"); {
	case tag == "":
	case p.coding == suffixedGzip:
		header.Set("ETag", strings.TrimSuffix(tag, `"`)+`-gzip"`)
	default:
		header.Set("ETag", "W/"+strings.TrimPrefix(tag, "W/"))
	}
}

// zipped compresses little, so that a long page still has more than one slice.
func zipped(body string) string {
	var text strings.Builder
	writer, _ := gzip.NewWriterLevel(&text, gzip.HuffmanOnly) // the level is valid, and a Builder cannot fail
	_, _ = io.WriteString(writer, body)
	_ = writer.Close()
	return text.String()
}
