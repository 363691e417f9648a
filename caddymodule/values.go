package caddymodule

import (
	"encoding/json"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/dustin/go-humanize"

	"github.com/corral/corral/internal/rules"
)

// The value types keep their text until it is checked, so that an error can name the field and the
// accepted form. Each is empty when not given.
type (
	// duration is a string such as "30s" or "7d", or nanoseconds.
	duration string
	// size is a string such as "256MiB", or bytes.
	size string
	// number is a JSON number.
	number string
)

func scalarText(data []byte) (text string, quoted bool) {
	if string(data) == "null" {
		return "", true
	}
	if json.Unmarshal(data, &text) == nil && text != "" {
		return text, true
	}
	return string(data), false
}

func (d *duration) UnmarshalJSON(data []byte) error {
	text, quoted := scalarText(data)
	if _, err := strconv.ParseInt(text, 10, 64); err == nil && !quoted {
		text += "ns"
	}
	*d = duration(text)
	return nil
}

func (s *size) UnmarshalJSON(data []byte) error {
	text, _ := scalarText(data)
	*s = size(text)
	return nil
}

func (n *number) UnmarshalJSON(data []byte) error {
	text, _ := scalarText(data)
	*n = number(text)
	return nil
}

func (n number) MarshalJSON() ([]byte, error) {
	value, err := strconv.ParseFloat(string(n), 64)
	if err != nil {
		return nil, err
	}
	return json.Marshal(value)
}

// checker reads config values, and keeps the first fault it finds.
type checker struct {
	err      error
	warnings []warning
}

// warning is about a value that loads, and does not do what it seems to say.
type warning struct{ problem, cure string }

func (c *checker) warn(problem, cure string) { c.warnings = append(c.warnings, warning{problem, cure}) }

// anyPlaceholder finds {env.HOME} and its like, but not the {2,3} of a regular expression.
var anyPlaceholder = regexp.MustCompile(`\{[a-z_]+\.[^{}]+\}`)

// literal warns of a placeholder where none is read.
func (c *checker) literal(field string, values ...string) {
	for _, value := range values {
		if name := anyPlaceholder.FindString(value); name != "" {
			c.warn(field+" reads no placeholders, so "+name+" stands for itself",
				"write the value out; a Caddyfile can take it from the environment with {$NAME}")
		}
	}
}

func (c *checker) globs(field string, globs rules.Globs) {
	c.include(field, globs.Validate())
	c.literal(field, globs...)
}

func (c *checker) statuses(field string, texts []number) (codes []int) {
	for _, text := range texts {
		codes = append(codes, c.count(field+" status", text, 200, 599, 0))
	}
	return codes
}

func (c *checker) fail(format string, args ...any) {
	if c.err == nil {
		c.err = fmt.Errorf(format, args...)
	}
}

func (c *checker) reject(field, value, accepted string) {
	c.fail("%s: bad value %q; accepted: %s", field, value, accepted)
}

func (c *checker) include(field string, err error) {
	if err != nil {
		c.fail("%s: %w", field, err)
	}
}

func (c *checker) duration(field string, text duration, otherwise time.Duration) time.Duration {
	if text == "" {
		return otherwise
	}
	value, err := caddy.ParseDuration(string(text))
	if err != nil || value < 0 {
		c.reject(field, string(text), "a duration of 0 or more, such as 500ms, 30s, 1h or 7d")
	}
	if digits, inNanoseconds := strings.CutSuffix(string(text), "ns"); inNanoseconds && value < time.Second && value%time.Millisecond != 0 {
		c.warn(fmt.Sprintf("%s is %v, as a number in JSON counts nanoseconds", field, value), fmt.Sprintf(`write "%ss" for seconds`, digits))
	}
	return value
}

func (c *checker) positiveDuration(field string, text duration, otherwise time.Duration) time.Duration {
	if value, err := caddy.ParseDuration(string(text)); text != "" && (err != nil || value <= 0) {
		c.reject(field, string(text), "a duration above 0, such as 500ms, 30s, 1h or 7d")
	}
	return c.duration(field, text, otherwise)
}

func (c *checker) size(field string, text size, least, otherwise int64) int64 {
	if text == "" {
		return otherwise
	}
	value, err := humanize.ParseBytes(string(text))
	if err != nil || value > math.MaxInt64/2 || int64(value) < least {
		c.reject(field, string(text), fmt.Sprintf("a size of %s or more, such as 512KiB, 256MiB or 4GB", humanize.IBytes(uint64(least))))
	}
	return int64(value)
}

func (c *checker) count(field string, text number, least, most, otherwise int) int {
	if text == "" {
		return otherwise
	}
	value, err := strconv.Atoi(string(text))
	if err != nil || value < least || value > most {
		c.reject(field, string(text), fmt.Sprintf("a whole number from %d to %d", least, most))
	}
	return value
}

// seconds reads a duration that goes into a feed.
func (c *checker) seconds(field string, text duration, otherwise time.Duration) time.Duration {
	value, err := caddy.ParseDuration(string(text))
	if text != "" && (err != nil || value < time.Second || value%time.Second != 0) {
		c.reject(field, string(text), "a duration of whole seconds, 1s or more, such as 30s, 1h or 7d")
	}
	return c.duration(field, text, otherwise)
}
