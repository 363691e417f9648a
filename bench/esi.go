package main

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	slowFragment = 300 * time.Millisecond
	fragmentSize = 200
	// pageText is what a template has beside its tags.
	pageText = 1 << 10
)

// serveTemplate answers /esi/<n>/<kind>/<name> with a page of n fragments of that kind. The kind may end in
// -<size>.
func serveTemplate(w http.ResponseWriter, n int, kind, name string) {
	w.Header().Del("Content-Length")
	w.Header().Set("Content-Type", "text/html")
	w.Header().Set("Surrogate-Control", `content="ESI/1.0"`)
	size := fragmentSize
	kind, sizeText, sized := strings.Cut(kind, "-")
	if sized {
		size, _ = strconv.Atoi(sizeText)
	}
	page := "<p>" + string(filler[:pageText-len("<p>")])
	for i := range n {
		page += fmt.Sprintf(`<esi:include src="%s%s-%d"/>`, path(kind, size), name, i)
	}
	_, _ = io.WriteString(w, page)
}

func varnishWithESI() plan {
	p := varnish()
	backend := slices.Index(p.args, "-b")
	p.args[backend], p.args[backend+1] = "-f", "$DIR/config"
	p.config = `vcl 4.1;
		backend origin { .host = "$ORIGIN"; }
		sub vcl_backend_response { set beresp.do_esi = beresp.http.Surrogate-Control ~ "ESI/1.0"; }`
	return p
}

// measureESI takes five rounds of a second at most, to stay short.
func measureESI(l *lab) error {
	servers, err := l.start(caddyPlan(l, "Corral", "", "collapsed_forwarding {\nesi\n}\n"+proxyLine, false), varnishWithESI())
	if err != nil {
		return err
	}
	plain, assembled := hitsOf(pageText+5*fragmentSize), workload{path: "/esi/5/public/hit"}
	for _, s := range servers {
		for _, w := range []workload{plain, assembled} {
			if err := l.get(s.url(w.path), pageText+5*fragmentSize, nil); err != nil {
				return err
			}
		}
		began := time.Now()
		if err := l.get(s.url("/esi/8/slow/"+strings.ToLower(s.name)), pageText+8*fragmentSize, nil); err != nil {
			return err
		}
		cold := time.Since(began)
		var rates [2][]float64
		var ratios []float64
		for round := range min(l.rounds, 5) {
			for i, w := range []workload{plain, assembled} {
				rate, err := l.rate(s, w, 1)
				if err != nil {
					return err
				}
				rates[i] = append(rates[i], rate)
			}
			ratios = append(ratios, rates[1][round]/rates[0][round])
		}
		fmt.Printf("%s: eight cold fragments of %v: %.2f s; plain hit %.0f/s; five stored fragments %.0f/s (ratio %.2f, from %.2f to %.2f)\n",
			s.name, slowFragment, cold.Seconds(), median(rates[0]), median(rates[1]), median(ratios), slices.Min(ratios), slices.Max(ratios))
	}
	return nil
}
