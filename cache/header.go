package cache

import (
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/corral/corral/internal/rules"
)

// addField joins an origin's field to the client's header, as the origin's handler would have done.
func addField(header http.Header, name string, lines []string) {
	outer, present := header[name]
	switch {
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

// writeFields gives the client its own copy of an entry's fields, since later handlers edit values in place.
// An empty length is left out.
func (v *visit) writeFields(e *entry, code int, length string, age time.Duration) {
	header := v.w.Header()
	if e.proxied {
		delete(header, "Server")
	}
	if _, set := header["Content-Type"]; e.noSniff && !set {
		header["Content-Type"] = nil
	}
	count := len(e.fields)
	values := make([]string, count+3)
	for i := 0; i < count; {
		name, from := e.fields[i].name, i
		for ; i < count && e.fields[i].name == name; i++ {
			values[i] = e.fields[i].value
		}
		if code != http.StatusNotModified || rules.InNotModified(name) {
			addField(header, name, values[from:i:i])
		}
	}

	v.note()
	var scratch [128]byte
	text := v.report.Append(scratch[:0])
	split := len(text)
	if age != rules.Unset {
		text = strconv.AppendInt(text, int64(min(age, rules.Forever)/time.Second), 10)
	}
	both := string(text)
	values[count], values[count+1], values[count+2] = both[:split], both[split:], length
	addField(header, "Cache-Status", values[count:count+1:count+1])
	if age != rules.Unset {
		header["Age"] = values[count+1 : count+2 : count+2]
	}
	if length != "" {
		header["Content-Length"] = values[count+2:]
	}
}

// sendInterim writes a 1xx reply, and leaves the client's header as it was.
func sendInterim(w http.ResponseWriter, code int, fields http.Header) {
	header := w.Header()
	before := header.Clone()
	mergeHeader(header, fields)
	w.WriteHeader(code)
	clear(header)
	mergeHeader(header, before)
}

func (v *visit) sendInterim(r *reply) { sendInterim(v.w, r.entry.status, r.leaderOnly) }

func setTrailer(w http.ResponseWriter, trailer http.Header) {
	if len(trailer) == 0 {
		return
	}
	// Without a flush, net/http would give a short body a length and drop the trailer.
	_ = http.NewResponseController(w).Flush()
	for name, lines := range trailer {
		w.Header()[http.TrailerPrefix+name] = slices.Clone(lines)
	}
}
