package slice

import (
	"net/http"
	"testing"

	"github.com/corral/corral/internal/rules"
)

func span(start, end int64) rules.Span { return rules.Span{Start: start, End: end} }

func asked(field string) []rules.Span { return rules.AskedSpans(http.Header{"Range": {field}}) }

// Slices that earlier releases stored, on disk and in Redis, are found by these names.
func TestNameIsTheStorageFormat(t *testing.T) {
	for _, test := range []struct {
		unit, offset int64
		want         string
	}{
		{100, 0, "\x00sv1/100/0"},
		{100, 99, "\x00sv1/100/0"},
		{100, 100, "\x00sv1/100/1"},
		{1 << 20, 5 << 30, "\x00sv1/1048576/5120"},
	} {
		o := Object{Key: "key", Version: "v1", Size: 6 << 30, Unit: test.unit}
		if got := o.Name(test.offset); got != test.want {
			t.Errorf("offset %d in slices of %d: got %q, want %q", test.offset, test.unit, got, test.want)
		}
	}
}

func TestAt(t *testing.T) {
	o := Object{Size: 250, Unit: 100}
	for offset, want := range map[int64]rules.Span{0: span(0, 100), 99: span(0, 100), 100: span(100, 200), 249: span(200, 250)} {
		if got := o.At(offset); got != (rules.Part{Span: want, Size: 250}) {
			t.Errorf("offset %d: got %v, want %v", offset, got, want)
		}
	}
}

func TestSameBytes(t *testing.T) {
	for _, test := range []struct {
		name string
		a, b Object
		want bool
	}{
		{"equal", Object{Key: "k", Version: "1"}, Object{Key: "k", Version: "1"}, true},
		{"another unit", Object{Key: "k", Version: "1", Unit: 1}, Object{Key: "k", Version: "1", Unit: 2}, true},
		{"another version", Object{Key: "k", Version: "1"}, Object{Key: "k", Version: "2"}, false},
		{"another key", Object{Key: "k", Version: "1"}, Object{Key: "l", Version: "1"}, false},
		{"no version", Object{Key: "k"}, Object{Key: "k"}, false},
	} {
		if got := test.a.SameBytes(&test.b); got != test.want {
			t.Errorf("%s: got %t", test.name, got)
		}
	}
}

func TestWiden(t *testing.T) {
	for _, test := range []struct {
		field, want string
		all         bool
	}{
		{"bytes=0-0", "bytes=0-99", true},
		{"bytes=100-199", "bytes=100-199", true},
		{"bytes=99-100", "bytes=0-199", true},
		{"bytes=0-", "bytes=0-", true},
		{"bytes=150-", "bytes=100-", true},
		{"bytes=-10", "bytes=-110", true},
		{"bytes=0-9,20-29", "bytes=0-99", true},
		{"bytes=0-9,199-200", "bytes=0-299", true},
		{"bytes=0-9,150-", "bytes=0-", true},
		{"bytes=0-9,200-209", "bytes=0-99", false},
		{"bytes=0-9,110-119,900-909", "bytes=0-199", false},
		{"bytes=0-9,-10", "bytes=0-99", false},
	} {
		widened, all := Widen(asked(test.field), 100)
		if got := RangeField(widened); got != test.want || all != test.all {
			t.Errorf("%s: got %s and %t, want %s and %t", test.field, got, all, test.want, test.all)
		}
	}
}

func TestAnswers(t *testing.T) {
	for _, test := range []struct {
		field string
		sent  rules.Span
		want  bool
	}{
		{"bytes=0-99", span(0, 100), true},
		{"bytes=200-299", span(200, 250), true},
		{"bytes=100-", span(100, 250), true},
		{"bytes=-110", span(140, 250), true},
		{"bytes=-900", span(0, 250), true},
		{"bytes=0-", span(0, 100), false},
		{"bytes=0-99", span(0, 250), false},
		{"bytes=100-199", span(0, 100), false},
		{"bytes=300-399", span(200, 250), false},
	} {
		if got := Answers(rules.Part{Span: test.sent, Size: 250}, asked(test.field)[0]); got != test.want {
			t.Errorf("%v for %s: got %t", test.sent, test.field, got)
		}
	}
}
