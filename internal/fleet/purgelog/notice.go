package purgelog

import (
	"encoding/json"
	"net/url"

	"github.com/corral/corral/internal/purge"
)

// notice is an entry of the log of purges. Each purge writes two. The first stops the fetches in progress from
// sharing. The second says that the shared copies are gone: a node that purged sooner could fetch them back.
type notice struct {
	purge.Selector
	Node string `json:"node"`
	Done bool   `json:"done,omitempty"`
	// Serial makes every entry differ from any other.
	Serial uint64 `json:"serial,omitempty"`
	// Kept says that the shared copies could not be looked for.
	Kept bool `json:"kept,omitempty"`
}

// encode escapes the groups, which may hold bytes that JSON cannot.
func (n notice) encode() []byte {
	groups := n.Groups
	n.Groups = nil
	for _, group := range groups {
		n.Groups = append(n.Groups, url.PathEscape(group))
	}
	encoded, _ := json.Marshal(n) // Strings always encode.
	return encoded
}

func parseNotice(value string) (n notice, readable bool) {
	err := json.Unmarshal([]byte(value), &n)
	for i := 0; i < len(n.Groups) && err == nil; i++ {
		n.Groups[i], err = url.PathUnescape(n.Groups[i])
	}
	return n, err == nil
}
