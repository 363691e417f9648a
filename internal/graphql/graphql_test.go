package graphql

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"testing"
)

func zipped(text string) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write([]byte(text)) // a Buffer cannot fail
	_ = w.Close()
	return packed.Bytes()
}

func byHash(document string) string {
	return fmt.Sprintf(`"extensions":{"persistedQuery":{"sha256Hash":"%x"}}`, sha256.Sum256([]byte(document)))
}

func TestKindOfAJSONBody(t *testing.T) {
	for body, want := range map[string]Kind{
		`{"query":"{ a }"}`: Query,
		`{"query":"query Q($s: String = \"mutation\") { mutation } # mutation { b }"}`: Query,
		`{"query":"fragment F on T { a } query { ...F }","documentId":null}`:           Query,
		`[{"query":"{ a }"},{"query":"{ b }"}]`:                                        Query,

		`{"query":"mutation { a }"}`:                                 Mutation,
		`{"query":"\u006dutation{a}"}`:                               Mutation,
		`{"query":"query A { a } mutation B { b }"}`:                 Mutation,
		`{"query":"mutation { a }","query":"{ a }"}`:                 Mutation,
		`{"query":"{ a }","Query":"mutation { a }"}`:                 Mutation,
		"\ufeff \n" + `[{"query":"{ a }"},{"query":"mutation {a}"}]`: Mutation,
		`{"query":"mutation { a }"} trailing`:                        Mutation,
		`{"query":"subscription { a }"}`:                             Subscription,

		"{" + byHash("{ a }") + "}":              Unseen,
		`{"query":"",` + byHash("{ a }") + "}":   Unseen,
		`{"documentId":7}`:                       Unseen,
		`{"persistedQuery":{"id":"a"}}`:          Unseen,
		`[{"query":"{ a }"},{"documentId":"a"}]`: Unseen,
		`{"query":"mutation { a?? }"}`:           Mutation,
		`{"query":"mutation ` + strings.Repeat("{a", 2000) + strings.Repeat("}", 2000) + `"}`: Mutation,
		`{"query":"{` + strings.Repeat("a ", maxTokens) + `} mutation { a }"}`:                Mutation,

		`{"query":"red shoes"}`:           Other,
		`{"query":"mutation testing"}`:    Other,
		`{"query":{"match":{"a":"b"}}}`:   Other,
		`{"filter":{"query":"{ a }"}}`:    Other,
		`[{"query":"{ a }"},{"id":1}]`:    Other,
		`{"extensions":{"tracing":true}}`: Other,
		"[]":                              Other,
		"":                                Other,
		"a=b":                             Other,
	} {
		if got := new(Documents).Classify(http.Header{}, []byte(body)); got != want {
			t.Errorf("%.80s: got kind %d, want %d", body, got, want)
		}
		if !want.Cacheable() && PlainlyCacheable(http.Header{}, []byte(body)) {
			t.Errorf("%.80s was taken for plainly cacheable", body)
		}
	}
}

func TestKindByTypeAndCoding(t *testing.T) {
	for _, c := range []struct {
		contentType, coding string
		body                []byte
		want                Kind
	}{
		{"Application/GraphQL; charset=utf-8", "", []byte("{ a }"), Query},
		{"application/graphql", "", []byte("mutation { a }"), Mutation},
		{"application/graphql", "", []byte("{ a"), Unseen},
		{"application/json", "gzip", zipped(`{"query":"mutation { a }"}`), Mutation},
		{"application/json", "gzip", zipped(`{"term":"a"}`), Other},
		{"application/json", "gzip", zipped(strings.Repeat(" ", maxDecoded) + "{}"), Mutation},
		{"application/json", "br", []byte("?"), Mutation},
		{"application/json; charset=utf-16le", "", []byte("{\x00}\x00"), Mutation},
		{"application/x-www-form-urlencoded", "", []byte("query=mutation+%7B+a+%7D"), Mutation},
		{"application/x-www-form-urlencoded", "", []byte("q=mutation+testing"), Other},
		{"application/x-www-form-urlencoded", "", []byte(`{"query":"{ a }"}`), Query},
		{"multipart/form-data; boundary=x", "", []byte("--x\r\n\r\n" + `{"query":"mutation { a }"}`), Mutation},
		{"application/x-protobuf", "br", []byte("?"), Other},
	} {
		header := http.Header{"Content-Type": {c.contentType}, "Content-Encoding": strings.Fields(c.coding)}
		if got := new(Documents).Classify(header, c.body); got != c.want {
			t.Errorf("%s, %s, %.40q: got kind %d, want %d", c.contentType, c.coding, c.body, got, c.want)
		}
		if !c.want.Cacheable() && PlainlyCacheable(header, c.body) {
			t.Errorf("%s, %s, %.40q was taken for plainly cacheable", c.contentType, c.coding, c.body)
		}
	}
}

func TestDocumentsInUseOutlastAFloodOfOthers(t *testing.T) {
	var known Documents
	register := func(document string) {
		known.Classify(nil, fmt.Appendf(nil, `{"query":%q,%s}`, document, byHash(document)))
	}
	recall := func(document string) Kind { return known.Classify(nil, []byte("{"+byHash(document)+"}")) }
	register("{ used }")
	register("{ unused }")

	for i := range 3 * documentsPerGeneration {
		register(fmt.Sprintf("{ a%d }", i))
		if i%100 == 0 && recall("{ used }") != Query {
			t.Fatalf("a document in use was forgotten after %d others", i)
		}
	}

	if held := len(known.current) + len(known.older); recall("{ unused }") != Unseen || held > 2*documentsPerGeneration {
		t.Errorf("it holds %d documents, or the unused one", held)
	}
}

func TestAnswerSettlesAtItsLastByte(t *testing.T) {
	for body, want := range map[string]bool{
		`{"errors":[{"message":"PersistedQueryNotFound"}]}`:             false,
		`{"errors":[{"message":"PersistedQueryNotFound"}],"data":null}`: false,
		`{"errors":[{"extensions":{"data":1}}]}`:                        false,
		`{"ok":true}`:                                                   true,
		`{"ok":true,"errors":[]}`:                                       true,
		`[{"errors":[{}]},{"errors":[{}]}]`:                             false,
		`{"errors":[{"message":"failed halfway"}],"data":null}`:         true,
		`[{"errors":[{}]},{"data":{}}]`:                                 true,
		`{"data":{"a":1}}`:                                              true,
		`"ok"`:                                                          true,
	} {
		var answer Answer
		for i := range len(body) {
			if ran, settled := answer.Add([]byte{body[i]}); settled != (i == len(body)-1) || settled && ran != want {
				t.Errorf("%s: at byte %d, ran is %t and settled %t", body, i, ran, settled)
			}
		}
	}
	if ran, settled := new(Answer).Add(make([]byte, maxRefusal+1)); !ran || !settled {
		t.Error("an answer over the limit was not taken to have data")
	}
}
