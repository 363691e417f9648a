package purge

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/corral/corral/internal/report"
)

const (
	// maxHistory bounds the accepted purges that are kept, and apart from them the refused, which anyone can send.
	maxHistory = 20
	// maxText bounds a purge's target, and the reason for its refusal.
	maxText = 300
	// maxDescribed is how many URLs, prefixes or groups of a purge are named.
	maxDescribed = 10
)

// A token may be in a URL's query, or before its host.
var (
	queryText = regexp.MustCompile(`\?[^\s"]+`)
	userText  = regexp.MustCompile(`//[^\s/]*@`)
)

// History counts the requests to purge, and keeps the latest. The zero value is ready for use.
type History struct {
	mu                sync.Mutex // guards both
	accepted, refused latestPurges
}

type latestPurges struct {
	count  int64
	purges []report.Purge
}

// Add returns the purge as it is kept: cut short, and without queries, passwords or the given secret.
func (h *History) Add(p report.Purge, secret string) report.Purge {
	p.Sender, p.Target, p.Refused = fitToShow(p.Sender, ""), fitToShow(p.Target, secret), fitToShow(p.Refused, secret)
	h.mu.Lock()
	defer h.mu.Unlock()
	p.At = time.Now()
	latest := &h.accepted
	if p.Refused != "" {
		latest = &h.refused
	}
	latest.count++
	latest.purges = slices.Insert(latest.purges[:min(len(latest.purges), maxHistory-1)], 0, p)
	return p
}

// Report returns the latest purges, the last one first, and the counts of all.
func (h *History) Report() (latest []report.Purge, accepted, refused int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	latest = append(append([]report.Purge{}, h.accepted.purges...), h.refused.purges...)
	slices.SortStableFunc(latest, func(a, b report.Purge) int { return b.At.Compare(a.At) })
	return latest, h.accepted.count, h.refused.count
}

func fitToShow(text, secret string) string {
	if secret != "" {
		text = strings.ReplaceAll(text, secret, "...")
	}
	text = text[:min(len(text), 8*maxText)] // spares the patterns a long text
	text = userText.ReplaceAllString(queryText.ReplaceAllString(text, "?..."), "//")
	if len(text) > maxText {
		text = text[:maxText] + "..."
	}
	return strings.Clone(strings.ToValidUTF8(text, "?"))
}

// Describe says in a few words what the selector reaches.
func (s *Selector) Describe() string {
	var parts []string
	add := func(kind string, names ...string) {
		if len(names) > maxDescribed {
			names = append(names[:maxDescribed:maxDescribed], "and more")
		}
		if len(names) > 0 && names[0] != "" {
			parts = append(parts, kind+" "+strings.Join(names, " "))
		}
	}
	if s.All && s.Filter == nil {
		parts = append(parts, "everything")
	}
	add("URL", s.URLs...)
	add("prefix", s.Prefixes...)
	add("group", s.Groups...)
	add("on", s.Host)
	if f := s.Filter; f != nil {
		add("on", f.Hosts...)
		add("path", f.Targets...)
		add("under", f.Prefix)
		if pattern := cmp.Or(f.Target, f.Groups, f.ContentType, f.Host); pattern != nil {
			add("matching", pattern.String())
		}
	}
	if s.Soft {
		parts = append(parts, "soft")
	}
	return strings.Join(parts, ", ")
}
