// Package page holds the read-only status page.
package page

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"sync"

	"github.com/corral/corral/internal/status"
)

//go:embed page.html
var source string

// render fills in the reasons' explanations, and allows no script or style but the page's own.
var render = sync.OnceValues(func() (html, policy string) {
	explanations := map[string][2]string{}
	for reason := range status.Reasons {
		explanations[reason.String()] = [2]string{reason.Meaning(), reason.Cure()}
	}
	encoded, _ := json.Marshal(explanations) // strings always encode
	html = strings.Replace(strings.ReplaceAll(source, "\r\n", "\n"), "{/* reasons */}", string(encoded), 1)
	return html, "default-src 'none'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
		"script-src " + hashOf(html, "script") + "; style-src " + hashOf(html, "style")
})

func hashOf(html, element string) string {
	_, content, _ := strings.Cut(html, "<"+element+">")
	content, _, _ = strings.Cut(content, "</"+element+">")
	sum := sha256.Sum256([]byte(content))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

// Serve writes the page. It reads stats, channels and entries from beside its own address.
func Serve(w http.ResponseWriter, _ *http.Request) {
	html, policy := render()
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", policy)
	w.Header().Set("Cache-Control", "no-cache")
	_, _ = io.WriteString(w, html)
}
