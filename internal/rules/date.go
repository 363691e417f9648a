package rules

import (
	"net/http"
	"strings"
	"sync/atomic"
	"time"
	"unicode"
)

// lastDate spares most parses, as every response within a second has the same Date.
var lastDate atomic.Pointer[parsedDate]

type parsedDate struct {
	text string
	date time.Time
}

// ParseDate reads the three HTTP date formats, in any letter case and otherwise strictly (RFC 9110 §5.6.7).
func ParseDate(s string, now time.Time) (time.Time, bool) {
	if last := lastDate.Load(); last != nil && last.text == s {
		return last.date, true
	}
	if strings.ContainsFunc(s, func(r rune) bool { return r > unicode.MaxASCII }) {
		return time.Time{}, false
	}
	weekday, rest, _ := strings.Cut(strings.ToUpper(trim(s)), " ")
	var weekdayLayout, layout string
	switch {
	case len(weekday) == len("MON"):
		weekdayLayout, layout = "Mon", "Jan 02 15:04:05 2006"
		if strings.Index(rest, "  ") == len("JAN") {
			layout = "Jan _2 15:04:05 2006"
		}
	case len(weekday) == len("MON,"):
		weekdayLayout, layout = "Mon,", "02 Jan 2006 15:04:05 GMT"
	default:
		weekdayLayout, layout = "Monday,", "02-Jan-06 15:04:05 GMT"
	}
	if _, err := time.Parse(weekdayLayout, weekday); err != nil {
		return time.Time{}, false
	}
	// time.Parse forgives short hours, signs, fractions and runs of spaces, none of which is written back.
	date, err := time.Parse(layout, rest)
	if err != nil || !strings.EqualFold(date.Format(layout), rest) {
		return time.Time{}, false
	}
	if weekdayLayout == "Monday," {
		// A two-digit year is the latest that lies at most fifty years ahead.
		latest := now.Year() + 50
		year := latest - (latest-date.Year()%100)%100
		date = date.AddDate(year-date.Year(), 0, 0)
	} else {
		lastDate.Store(&parsedDate{strings.Clone(s), date})
	}
	return date, true
}

// DateField returns the value of a date field that has exactly one readable line.
func DateField(header http.Header, name string, now time.Time) (time.Time, bool) {
	if lines := header[name]; len(lines) == 1 {
		return ParseDate(lines[0], now)
	}
	return time.Time{}, false
}

// initialAge is how old a response was on arrival (RFC 9111 §4.2.3).
func initialAge(header http.Header, date, asked, received time.Time) time.Duration {
	var age time.Duration
	for member := range Members(header["Age"]) {
		if stated, valid := deltaSeconds(member); valid {
			// Only a response that came through a cache can have aged on the way; an origin's
			// slowness is spent making it.
			age = stated + received.Sub(asked).Truncate(time.Second)
		}
		break
	}
	// Date has whole seconds, so one second's difference is rounding.
	if apparent := min(received.Sub(date), Forever).Truncate(time.Second); apparent > time.Second {
		age = max(age, apparent)
	}
	return age
}
