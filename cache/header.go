package cache

import (
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store"
)

// addField joins an origin's field to the client's header, as the origin's handler would have done.
func addField(header http.Header, name string, lines []string) {
	outer, present := header[name]
	switch {
	case rules.IsTagField(name):
	case !present || name == "Date" || name == "Content-Length" || name == "Content-Encoding":
		header[name] = lines
	case name == "Content-Type" || name == "Etag" || name == "Last-Modified":
		// These hold one value, and the config's wins.
	default:
		header[name] = append(slices.Clip(outer), lines...)
	}
}

func mergeHeader(header, origin http.Header) {
	if len(origin["Via"])+len(origin["Server"]) > 0 {
		delete(header, "Server")
	}
	for name, lines := range origin {
		addField(header, name, slices.Clip(lines))
	}
}

// writeFields gives the client its own copy of an object's fields, since later handlers edit values in place.
// It leaves out noLength and an Unset age.
func writeFields(header http.Header, r *response, code int, length int64) {
	o, age := r.object, r.age
	if o.Proxied {
		delete(header, "Server")
	}
	if _, set := header["Content-Type"]; o.NoSniff && !set {
		header["Content-Type"] = nil
	}
	count := o.Header.Lines()
	values := make([]string, 0, count+3)
	current, from := "", 0
	endField := func() {
		if len(values) > from && (code != http.StatusNotModified || rules.InNotModified(current, values[from:])) {
			addField(header, current, slices.Clip(values[from:]))
		}
	}
	for name, value := range o.Header.All {
		if name != current {
			endField()
			current, from = name, len(values)
		}
		values = append(values, value)
	}
	endField()

	var scratch [160]byte
	text := r.report.Append(scratch[:0])
	statusEnd := len(text)
	text = strconv.AppendInt(text, int64(min(age, rules.Forever)/time.Second), 10)
	ageEnd := len(text)
	three := string(strconv.AppendInt(text, length, 10))
	values = append(values, three[:statusEnd], three[statusEnd:ageEnd], three[ageEnd:])
	addField(header, "Cache-Status", values[count:count+1:count+1])
	if age != rules.Unset {
		header["Age"] = values[count+1 : count+2 : count+2]
	}
	if length != noLength {
		header["Content-Length"] = values[count+2:]
	}
}

// writeInterim writes a 1xx response, and leaves the client's header as it was.
func writeInterim(w http.ResponseWriter, code int, fields http.Header) {
	header := w.Header()
	before := header.Clone()
	mergeHeader(header, fields)
	w.WriteHeader(code)
	clear(header)
	mergeHeader(header, before)
}

func writeTrailer(w http.ResponseWriter, trailer http.Header) {
	if len(trailer) == 0 {
		return
	}
	// Without a flush, net/http would give a short body a length and drop the trailer.
	_ = http.NewResponseController(w).Flush()
	for name, lines := range trailer {
		w.Header()[http.TrailerPrefix+name] = slices.Clone(lines)
	}
}

func writeCodingFields(header http.Header, coded *store.Coded, code int) {
	values := []string{"Accept-Encoding", "", ""}
	if !rules.VariesByCoding(header) {
		addField(header, "Vary", values[:1:1])
	}
	if coded == nil {
		return
	}
	values[1], values[2] = coded.Coding.String(), coded.ETag
	if code != http.StatusNotModified {
		header["Content-Encoding"] = values[1:2:2]
	}
	if coded.ETag != "" {
		header["Etag"] = values[2:]
	}
}
