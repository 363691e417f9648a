package main

import (
	"fmt"
	"os"
	"slices"
)

// drawChart gives each row a panel with a scale of its own.
func drawChart(l *lab, rows []row) error {
	if l.chart == "" {
		return nil
	}
	const panel, label, longest = 280, 64, 150
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="160" font-family="sans-serif" font-size="13">
<title>Hits a second over plain HTTP/1.1</title>
<rect width="100%%" height="100%%" fill="#fff"/>
`, panel*len(rows))
	for i, r := range rows {
		left := i*panel + 10
		svg = fmt.Appendf(svg, "<text x=\"%d\" y=\"24\" font-weight=\"bold\">%s, hits a second</text>\n", left, r.title)
		for j, rate := range r.rates {
			color, top, width := "#a9b0ba", 38+28*j, int(longest*rate/slices.Max(r.rates))
			if j == 0 {
				color = "#1f6fc4"
			}
			svg = fmt.Appendf(svg, `<text x="%d" y="%d">%s</text><rect x="%d" y="%d" width="%d" height="20" fill="%s"/><text x="%d" y="%d">%.0f</text>
`, left, top+15, r.servers[j].name, left+label, top, width, color, left+label+width+5, top+15, rate)
		}
	}
	return os.WriteFile(l.chart, append(svg, "</svg>\n"...), 0o644)
}
