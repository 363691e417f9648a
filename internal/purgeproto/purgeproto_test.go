package purgeproto

import (
	"encoding/json"
	"strings"
	"testing"
)

// What lies outside "filter" is all that a node of an earlier release reads, so it must cover the purge by itself.
func TestPatternsUseTheIndexWhereTheyCan(t *testing.T) {
	for _, c := range []struct{ name, value, want string }{
		{"X-Magento-Tags-Pattern", `((^|,)a.b(,|$))|((^|,)c(,|$))`, `{"groups":["a.b","c"],"host":"h"}`},
		{"X-Magento-Tags-Pattern", `.*`, `{"prefixes":["h/"]}`},
		{"X-Cache-Tags", `(^|,)(a\-1|b\|c)(,|$)`, `{"groups":["a-1","b|c"],"host":"h"}`},
		{"X-Cache-Tags", `(a|b)(,.+)?$`, `{"groups":["a","b"],"host":"h"}`},
		{"X-Cache-Tags", `a(,|$)`, `{"prefixes":["h/"],"filter":{"groups":"a(,|$)"}}`},
		{"X-Cache-Tags", `((^|,)a|b(,|$))`, `{"prefixes":["h/"],"filter":{"groups":"((^|,)a|b(,|$))"}}`},
		{"Apiplatform-Ban-Regex", `(/a|/b)($|\,)`, `{"groups":["/a","/b"],"host":"h"}`},
		{"Apiplatform-Ban-Regex", `((^|\,)/a($|\,))|((^|\,)/b($|\,))`, `{"groups":["/a","/b"],"host":"h"}`},
		{"Cache-Tags", `config:system.site node:1`, `{"groups":["config:system.site","node:1"],"host":"h"}`},
		{"X-Url", `^/caf%c3%a9/.*`, `{"prefixes":["h/caf%C3%A9/"]}`},
		{"X-Url", `^/a\.html$`, `{"urls":["h/a.html"]}`},
		{"X-Url", `^/a|b`, `{"prefixes":["h/"],"filter":{"target":"^/a|b"}}`},
	} {
		asked, err := Parse(Request{Method: "BAN", Target: "/", Header: map[string][]string{c.name: {c.value}}})
		selectors, _ := asked.Selectors([]string{"h"}, false)
		if got, _ := json.Marshal(selectors); err != nil || string(got) != "["+c.want+"]" {
			t.Errorf("%s: %s gave %s, %v; want %s", c.name, c.value, got, err, c.want)
		}
	}
}

func TestAnOversizedHeaderIsRefused(t *testing.T) {
	_, err := Parse(Request{Method: "PURGE", Target: "/", Header: map[string][]string{"Xkey": {strings.Repeat("a ", maxValue)}}})
	if err == nil || !strings.Contains(err.Error(), "at most 65536") {
		t.Errorf("got %v", err)
	}
}
