// Package page holds the read-only status page.
package page

import (
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"sync"

	"github.com/corral/corral/internal/status"
)

var (
	//go:embed page.html
	markup string
	//go:embed page.css
	style string
	//go:embed script
	scripts embed.FS
)

// joinScripts returns the scripts as one. They share one scope, and the last starts the page.
func joinScripts() string {
	var joined strings.Builder
	joined.WriteString("'use strict'\n")
	for _, name := range []string{"format", "dom", "problems", "figures", "chart", "observed", "lookup", "poll"} {
		script, _ := scripts.ReadFile("script/" + name + ".js") // it is embedded
		joined.Write(script)
	}
	return joined.String()
}

// render makes one file of the markup, the style and the scripts, with the reasons' explanations.
// Its policy allows no script or style but its own.
var render = sync.OnceValues(func() (html, policy string) {
	explanations := map[string][2]string{}
	for reason := range status.Reasons {
		explanations[reason.String()] = [2]string{reason.Meaning(), reason.Cure()}
	}
	encoded, _ := json.Marshal(explanations) // strings always encode
	// A browser takes the hash after it has made all line ends alike.
	style := strings.ReplaceAll(style, "\r\n", "\n")
	script := strings.NewReplacer("\r\n", "\n", "{/* reasons */}", string(encoded)).Replace(joinScripts())
	return strings.NewReplacer("<style>", "<style>"+style, "<script>", "<script>"+script).Replace(markup),
		"default-src 'none'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
			"script-src " + hashOf(script) + "; style-src " + hashOf(style)
})

func hashOf(content string) string {
	sum := sha256.Sum256([]byte(content))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

// Serve writes the page. It reads stats, top, channels, report and entries from beside its own address.
func Serve(w http.ResponseWriter, _ *http.Request) {
	html, policy := render()
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", policy)
	w.Header().Set("Cache-Control", "no-cache")
	_, _ = io.WriteString(w, html)
}
