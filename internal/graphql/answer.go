package graphql

import (
	"bytes"
	"encoding/json"
	"net/http"
	"slices"

	"github.com/corral/corral/internal/rules"
)

// maxRefusal bounds the answer that is searched for data. A longer one is taken to have some.
const maxRefusal = 16 << 10

// Answer watches the response to an unseen document, for whether the server ran anything.
type Answer struct {
	header http.Header // only its coding
	body   []byte
}

// Watch returns nil for a response whose body cannot show that.
func Watch(code int, header http.Header) *Answer {
	coding := header.Get("Content-Encoding")
	if code != http.StatusOK || !isJSON(rules.MediaType(header.Get("Content-Type"))) || coding != "" && rules.CodingNamed(coding) != rules.Gzip {
		return nil
	}
	return &Answer{header: http.Header{"Content-Encoding": slices.Clone(header["Content-Encoding"])}}
}

// Add takes the next bytes of the body. Once it is settled, ran says whether the answer has data.
func (a *Answer) Add(p []byte) (ran, settled bool) {
	if len(a.body)+len(p) > maxRefusal {
		return true, true
	}
	a.body = append(a.body, p...)
	text, _ := decoded(a.header, a.body, maxRefusal)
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
	return len(batch) == 0 || slices.ContainsFunc(batch, result.ran), true
}

type result struct{ Data, Errors json.RawMessage }

// ran is false only for errors without data. An answer with neither is of some other API.
func (r result) ran() bool {
	// A mutation that fails halfway has null for its data, but some servers give that for an unknown document too.
	unknown := bytes.Contains(r.Errors, []byte("PersistedQueryNotFound")) || bytes.Contains(r.Errors, []byte("PERSISTED_QUERY_NOT_FOUND"))
	refused := bytes.HasPrefix(r.Errors, []byte("[")) && bytes.Contains(r.Errors, []byte("{"))
	return !refused || len(r.Data) > 0 && (string(r.Data) != "null" || !unknown)
}
