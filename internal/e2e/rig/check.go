package rig

import (
	"compress/gzip"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/corral/corral/internal/report"
)

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// WantContains asserts that text has every part.
func WantContains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("found no %q in:\n%s", part, text)
		}
	}
}

// Decode returns the value of a JSON text.
func Decode[T any](t testing.TB, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return value
}

// ReadFile returns a file that must exist.
func ReadFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	Must(t, err)
	return string(text)
}

// AdminOK returns the response to an admin call that must succeed.
func AdminOK(t testing.TB, site *Site, method, path, body string) string {
	t.Helper()
	code, reply := site.Admin(method, path, body)
	if code != http.StatusOK {
		t.Fatalf("%s %s: %d %s", method, path, code, reply)
	}
	return reply
}

// EntriesAt returns the stored responses that a query selects.
func EntriesAt(t testing.TB, site *Site, query string) report.Entries {
	t.Helper()
	return Decode[report.Entries](t, AdminOK(t, site, "GET", "/corral/entries?"+query, ""))
}

// Corral runs a command that must succeed, and returns what it printed.
func Corral(t *testing.T, site *Site, args ...string) string {
	t.Helper()
	got := site.Command(append([]string{"corral"}, args...)...)
	if got.ExitCode != 0 {
		t.Fatalf("caddy corral %q gave %+v", args, got)
	}
	return got.Stdout
}

// WarningsIn returns the warnings that come with a cure.
func WarningsIn(log *Log) (warnings []Entry) {
	for _, entry := range log.Find(`"cure"`) {
		if entry.Line = ""; entry.Level == "warn" && entry.Cure != "" {
			warnings = append(warnings, entry)
		}
	}
	return warnings
}

// Gzipped returns text compressed.
func Gzipped(text string) string {
	var packed strings.Builder
	writer := gzip.NewWriter(&packed)
	_, _ = io.WriteString(writer, text) // a Builder cannot fail
	_ = writer.Close()
	return packed.String()
}

// WantGzipOf asserts a 200 whose body is want, compressed once.
func WantGzipOf(t *testing.T, call *Call, want string) {
	t.Helper()
	reader, err := gzip.NewReader(strings.NewReader(call.WantStatus(200).WantHeader("Content-Encoding", "gzip").Wait().Body))
	if err != nil {
		t.Fatal(err)
	}
	if got, err := io.ReadAll(reader); err != nil || string(got) != want {
		t.Fatalf("one gunzip gave %d bytes and error %v, want the %d of the page", len(got), err, len(want))
	}
}
