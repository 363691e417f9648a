package rig

import (
	"bytes"
	"encoding/json"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

func init() { caddy.RegisterModule(logOutput{}) }

// Log is everything a site's Caddy has logged.
type Log struct {
	t testing.TB

	mu   sync.Mutex // guards text
	text bytes.Buffer
}

// Entry is one line of the log.
type Entry struct {
	Level   string `json:"level"`
	Message string `json:"msg"`
	Cure    string `json:"cure"`
	Line    string `json:"-"` // the whole line, for any other field
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// Find returns the entries that contain text in any field.
func (l *Log) Find(text string) []Entry {
	var found []Entry
	for line := range strings.Lines(l.String()) {
		entry := Entry{Line: line}
		if strings.Contains(line, text) && json.Unmarshal([]byte(line), &entry) == nil {
			found = append(found, entry)
		}
	}
	return found
}

// Await returns the first entry that contains text, once there is one.
func (l *Log) Await(text string) Entry {
	l.t.Helper()
	Await(l.t, "a log line with "+text, func() bool { return len(l.Find(text)) > 0 })
	return l.Find(text)[0]
}

// tail returns the last lines that are not Caddy's routine chatter.
func (l *Log) tail() string {
	var lines []string
	for line := range strings.Lines(l.String()) {
		if !strings.Contains(line, `"level":"info"`) && !strings.Contains(line, "skipped because it requires TLS") &&
			!strings.Contains(line, "admin endpoint disabled") {
			lines = append(lines, line)
		}
	}
	return strings.Join(lines[max(0, len(lines)-10):], "")
}

// inProcessLog is the log of the site that runs in this process, if any.
var inProcessLog atomic.Pointer[Log]

// logOutput is the log output "rig", which writes to inProcessLog.
type logOutput struct{}

func (logOutput) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.logging.writers.rig", New: func() caddy.Module { return new(logOutput) }}
}

func (logOutput) UnmarshalCaddyfile(*caddyfile.Dispenser) error { return nil }
func (logOutput) String() string                                { return "rig" }
func (logOutput) WriterKey() string                             { return "rig" }
func (o logOutput) OpenWriter() (io.WriteCloser, error)         { return o, nil }
func (logOutput) Close() error                                  { return nil }

func (logOutput) Write(p []byte) (int, error) {
	// The barriers poll the admin API, which logs every request.
	if log := inProcessLog.Load(); log != nil && !bytes.Contains(p, []byte(`"uri":"/corral/stats"`)) {
		return log.Write(p)
	}
	return len(p), nil
}

var (
	_ caddy.WriterOpener    = logOutput{}
	_ caddyfile.Unmarshaler = logOutput{}
)
