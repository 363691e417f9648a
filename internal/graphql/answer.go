package graphql

import (
	"bytes"
	"encoding/json"
	"net/http"
	"slices"
)

// maxRefusal bounds the answer that is searched for data. A longer one is taken to have some.
const maxRefusal = 16 << 10

// Answer watches the response to an unseen document, for whether the server ran anything.
type Answer struct {
	Header http.Header
	body   []byte
}

// Add takes the next bytes of the body. Once it is settled, ran says whether the answer has data.
func (a *Answer) Add(p []byte) (ran, settled bool) {
	if len(a.body)+len(p) > maxRefusal {
		return true, true
	}
	a.body = append(a.body, p...)
	text, _ := decoded(a.Header, a.body, maxRefusal)
	if !json.Valid(text) {
		return false, false
	}
	var batch []result
	if json.Unmarshal(text, &batch) != nil {
		batch = make([]result, 1)
		if json.Unmarshal(text, &batch[0]) != nil {
			return true, true
		}
	}
	return slices.ContainsFunc(batch, result.ran), true
}

type result struct{ Data, Errors json.RawMessage }

// ran counts null as data, since a mutation that fails halfway gives that. Some servers also give it for a document
// that they do not know.
func (r result) ran() bool {
	unknown := bytes.Contains(r.Errors, []byte("PersistedQueryNotFound")) || bytes.Contains(r.Errors, []byte("PERSISTED_QUERY_NOT_FOUND"))
	return len(r.Data) > 0 && (string(r.Data) != "null" || !unknown)
}
