package reach

import (
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
)

// Deferred is what a header directive will do when the response is written.
type Deferred struct {
	Ops     *headers.HeaderOps // nil if it could not be read
	Require *caddyhttp.ResponseMatcher
}

// eachWriter visits a writer and those that it wraps, with the package of each. It reports whether it came to the
// connection's own, so that none is hidden.
func eachWriter(w http.ResponseWriter, visit func(w http.ResponseWriter, from string)) (seenAll bool) {
	for {
		from := reflect.Indirect(reflect.ValueOf(w)).Type().PkgPath()
		visit(w, from)
		wrapper, wraps := w.(interface{ Unwrap() http.ResponseWriter })
		if !wraps {
			return isConnection(from)
		}
		w = wrapper.Unwrap()
	}
}

func isConnection(from string) bool {
	return strings.HasPrefix(from, "net/http") || strings.HasSuffix(from, "/http2") || strings.HasSuffix(from, "/http3")
}

// EachDeferred visits the deferred header directives, and reports whether no writer has hidden any.
func EachDeferred(w http.ResponseWriter, visit func(Deferred)) (seenAll bool) {
	return eachWriter(w, func(w http.ResponseWriter, from string) {
		if from == Known.HeadersPackage {
			visit(readDeferred(reflect.Indirect(reflect.ValueOf(w))))
		}
	})
}

// readDeferred reads what the writer of a deferred header directive will do. Caddy exports no way to
// ask, and a private that went unseen would share one user's response. The fields are found by their types.
func readDeferred(writer reflect.Value) (d Deferred) {
	if writer.Kind() != reflect.Struct {
		return d
	}
	for i := range writer.NumField() {
		switch field := writer.Field(i); field.Type() {
		case reflect.TypeFor[*headers.HeaderOps]():
			d.Ops = (*headers.HeaderOps)(field.UnsafePointer())
		case reflect.TypeFor[*caddyhttp.ResponseMatcher]():
			d.Require = (*caddyhttp.ResponseMatcher)(field.UnsafePointer())
		}
	}
	return d
}

// knownWriters begin the packages whose writers leave a body's text alone: Caddy's, those of its tracing, and Corral's.
var knownWriters = []string{
	"github.com/caddyserver/caddy/v2", "github.com/felixge/httpsnoop", "go.opentelemetry.io/",
	strings.TrimSuffix(reflect.TypeFor[Deferred]().PkgPath(), "reach") + "esi",
}

// UnknownWriter returns the type of a writer that may read or change a body, or "". A recorder with a buffer
// counts, as plugins that replace text borrow Caddy's.
func UnknownWriter(w http.ResponseWriter) (name string) {
	eachWriter(w, func(w http.ResponseWriter, from string) {
		known := isConnection(from)
		for _, prefix := range knownWriters {
			known = known || strings.HasPrefix(from, prefix)
		}
		if recorder, records := w.(caddyhttp.ResponseRecorder); !known || records && recorder.Buffer() != nil {
			name = reflect.TypeOf(w).String()
		}
	})
	return name
}

// filePassers are the packages whose writers treat a file as they treat bytes. That of encode does not.
var filePassers = []string{"net/http", reflect.TypeFor[caddyhttp.Server]().PkgPath(), reflect.TypeFor[headers.Handler]().PkgPath()}

// PassesFiles reports whether a writer and all that it wraps may be given a file in place of bytes. A plugin that
// filters only Write would be skipped.
func PassesFiles(w http.ResponseWriter) bool {
	allPass := true
	seenAll := eachWriter(w, func(_ http.ResponseWriter, from string) {
		allPass = allPass && slices.Contains(filePassers, from)
	})
	return allPass && seenAll
}
