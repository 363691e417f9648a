//go:build unix

package browser

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) {
	defer rig.Init()()
	m.Run()
}

const phone, desktop = 390, 1200

// tab is a Chromium that shows a site's status page.
type tab struct {
	t   *testing.T
	ctx context.Context
}

// start skips the test before it starts a site, if there is no browser.
func start(t *testing.T, config rig.Config) *rig.Site {
	rig.Program(t, "chromium")
	return rig.Run(t, config)
}

// open returns once the page shows figures.
func open(t *testing.T, site *rig.Site, width int64, fragment string) *tab {
	t.Helper()
	var viewer struct{ URL string }
	if err := json.Unmarshal([]byte(site.Spawn("corral", "page", "--json")), &viewer); err != nil {
		t.Fatal(err)
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(rig.Program(t, "chromium")), chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true), chromedp.WSURLReadTimeout(2*time.Minute))
	if os.Getuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 4*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	b := &tab{t, ctx}
	t.Cleanup(func() {
		if t.Failed() {
			text, _ := chromedp.Run(ctx, chromedp.Evaluate[string]("document.body.innerText"))
			t.Logf("the page shows:\n%s", text)
		}
	})
	b.do(chromedp.EmulateViewport(width, 900), chromedp.Navigate(viewer.URL+fragment))
	b.awaitText("#tiles", "Origin spared")
	return b
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

func evaluate[T any](b *tab, format string, args ...any) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](fmt.Sprintf(format, args...)))
	if err != nil {
		b.t.Fatal(err)
	}
	return value
}

func (b *tab) await(expression string) {
	b.t.Helper()
	rig.Await(b.t, expression, func() bool { return evaluate[bool](b, "Boolean(%s)", expression) })
}

func (b *tab) want(expression string) {
	b.t.Helper()
	if !evaluate[bool](b, "Boolean(%s)", expression) {
		b.t.Errorf("this does not hold: %s", expression)
	}
}

// text is what a reader sees, with each run of white space as one space.
func (b *tab) text(selector string) string {
	b.t.Helper()
	return strings.Join(strings.Fields(evaluate[string](b, "document.querySelector(%q).innerText", selector)), " ")
}

func (b *tab) awaitText(selector string, parts ...string) {
	b.t.Helper()
	for _, part := range parts {
		rig.Await(b.t, fmt.Sprintf("%q in %s", part, selector), func() bool { return strings.Contains(b.text(selector), part) })
	}
}
