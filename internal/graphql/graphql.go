// Package graphql tells what a request's body would do at a GraphQL server.
//
// A server's Cache-Control comes from the types that an operation returns, so a mutation may bear a lifetime too.
// Only the request shows that it must not be cached.
package graphql

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/parser"

	"github.com/corral/corral/internal/coding"
	"github.com/corral/corral/internal/rules"
)

const (
	// maxTokens bounds the work on one document. The parser bounds its depth.
	maxTokens = 15_000
	// maxDecoded bounds a compressed body once it is decoded.
	maxDecoded = 1 << 20
)

// Kind is what a body asks for. A batch is of the last kind, in this order, that it holds.
type Kind uint8

// The kinds.
const (
	Query Kind = iota + 1
	Other      // not GraphQL
	Subscription
	Unseen   // a document that is only named, or does not parse
	Mutation // or a body that cannot be read, and could hold one
)

// Cacheable reports whether the answer may be used again, should the origin allow it.
func (k Kind) Cacheable() bool { return k == Query || k == Other }

// PlainlyCacheable spares most queries from being parsed for a hit. Where it is true, Classify finds a cacheable kind.
func PlainlyCacheable(header http.Header, body []byte) bool {
	if len(header["Content-Encoding"]) > 0 || rules.MediaType(header.Get("Content-Type")) == "application/graphql" {
		return false
	}
	text := strings.ToLower(string(body))
	for _, word := range [...]string{"mutation", "subscription", "persistedquery", "documentid", `\u`, "\x00"} {
		if strings.Contains(text, word) {
			return false
		}
	}
	return true
}

// Classify reads a request's whole body.
func (known *Documents) Classify(header http.Header, body []byte) Kind {
	body, whole := decoded(header, body, maxDecoded)
	mediaType := rules.MediaType(header.Get("Content-Type"))
	// UTF-16 is full of zeros, which UTF-8 text never holds.
	readable := whole && bytes.IndexByte(body, 0) < 0
	switch {
	case !readable && (mediaType == "application/graphql" || isJSON(mediaType)):
		return Mutation
	case mediaType == "application/graphql":
		return kindOf(string(body), Unseen)
	case isForm(mediaType) && couldMutate(formEscapes.Replace(string(body))):
		return Mutation
	}
	// Some servers read JSON whatever its type.
	body = bytes.TrimLeft(bytes.TrimPrefix(body, []byte("\ufeff")), " \t\r\n")
	decoder := json.NewDecoder(bytes.NewReader(body))
	if !bytes.HasPrefix(body, []byte("[")) {
		return known.kindOfRequest(decoder)
	}
	_, _ = decoder.Token() // the bracket
	if !decoder.More() {
		return Other
	}
	kind := Query
	for decoder.More() {
		var request json.RawMessage
		if decoder.Decode(&request) != nil {
			return max(kind, Other)
		}
		kind = max(kind, known.kindOfRequest(json.NewDecoder(bytes.NewReader(request))))
	}
	return kind
}

func isJSON(mediaType string) bool { return strings.HasSuffix(mediaType, "json") }

// isForm reports whether a media type is one of HTML's forms, in which some servers take GraphQL too.
func isForm(mediaType string) bool {
	return mediaType == "application/x-www-form-urlencoded" || mediaType == "multipart/form-data"
}

// formEscapes undoes the one escape that clients make in the words that couldMutate looks for.
var formEscapes = strings.NewReplacer("%7B", "{", "%7b", "{")

// couldMutate is for a text that is not parsed here, but may be at its server.
func couldMutate(text string) bool {
	return strings.Contains(text, "{") && (strings.Contains(text, "mutation") || strings.Contains(text, "subscription"))
}

// decoded returns as much of a body as can be read within the limit, and whether that is all of it.
func decoded(header http.Header, body []byte, limit int64) (text []byte, whole bool) {
	switch name := strings.Join(header["Content-Encoding"], ","); {
	case coding.IsIdentity(name):
		return body, true
	case rules.CodingNamed(name) != rules.Gzip:
		return nil, false
	}
	reader, err := coding.NewReader("gzip", bytes.NewReader(body))
	if err == nil {
		text, err = io.ReadAll(io.LimitReader(reader, limit))
	}
	return text, err == nil && int64(len(text)) < limit
}

// kindOfRequest reads one JSON object. Servers differ in which of two equal names counts, and in whether case
// does, so it looks at every one.
func (known *Documents) kindOfRequest(decoder *json.Decoder) Kind {
	if opening, _ := decoder.Token(); opening != json.Delim('{') {
		return Other
	}
	var texts, ids []string
	for decoder.More() {
		token, err := decoder.Token()
		var value json.RawMessage
		if err != nil || decoder.Decode(&value) != nil {
			break
		}
		switch name, _ := token.(string); strings.ToLower(name) {
		case "query":
			if text := stringIn(value); text != "" {
				texts = append(texts, text)
			}
		case "documentid", "persistedquery":
			ids = appendID(ids, value)
		case "extensions":
			var extensions struct{ PersistedQuery json.RawMessage }
			if json.Unmarshal(value, &extensions) == nil {
				ids = appendID(ids, extensions.PersistedQuery)
			}
		}
	}
	return known.kindOfDocuments(texts, ids)
}

func (known *Documents) kindOfDocuments(texts, ids []string) Kind {
	unreadable := Other // the words of a search, say
	if len(ids) > 0 {
		unreadable = Unseen
	}
	kind := Query
	for _, text := range texts {
		own := kindOf(text, unreadable)
		known.learn(ids, text, own)
		kind = max(kind, own)
	}
	switch {
	case len(texts) > 0:
		return kind
	case len(ids) == 1:
		return known.recall(ids[0])
	}
	return unreadable
}

// stringIn returns "" for JSON that is no string.
func stringIn(value json.RawMessage) (text string) {
	_ = json.Unmarshal(value, &text)
	return text
}

// appendID adds the id in a documentId or a persistedQuery, which is "" if it has a form that is not known.
func appendID(ids []string, value json.RawMessage) []string {
	if len(value) == 0 || string(value) == "null" {
		return ids
	}
	var persisted struct{ SHA256Hash string }
	if json.Unmarshal(value, &persisted) == nil {
		return append(ids, persisted.SHA256Hash)
	}
	return append(ids, strings.TrimPrefix(stringIn(value), "sha256:"))
}

// kindOf reads a document.
func kindOf(text string, unreadable Kind) Kind {
	document, err := parser.ParseQueryWithTokenLimit(&ast.Source{Input: text}, maxTokens)
	if err != nil || len(document.Operations) == 0 {
		if couldMutate(text) {
			return Mutation
		}
		return unreadable
	}
	kind := Query
	for _, operation := range document.Operations {
		switch operation.Operation {
		case ast.Mutation:
			return Mutation
		case ast.Subscription:
			kind = Subscription
		case ast.Query:
		}
	}
	return kind
}
