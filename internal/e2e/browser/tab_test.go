//go:build unix

package browser

import (
	"context"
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
	stopChromium()
}

const phone, phoneOnItsSide, desktop = 390, 844, 1200

var (
	chromium     context.Context
	stopChromium = func() {}
)

// tab shows a site's status page.
type tab struct {
	t   *testing.T
	ctx context.Context
}

// start skips the test before it starts a site, if there is no browser.
func start(t *testing.T, config rig.Config) *rig.Site {
	rig.Program(t, "chromium")
	return rig.Run(t, config)
}

// launch starts the one Chromium that all tests share, unless it runs.
func launch(t *testing.T) context.Context {
	t.Helper()
	if chromium != nil {
		return chromium
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(rig.Program(t, "chromium")), chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true), chromedp.WSURLReadTimeout(2*time.Minute))
	if os.Getuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	allocator, stopAllocator := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, stop := chromedp.NewContext(allocator)
	stopChromium = func() {
		stop()
		stopAllocator()
	}
	rig.Must(t, chromedp.Do(ctx))
	chromium = ctx
	return ctx
}

func newTab(t *testing.T, width int64) *tab {
	t.Helper()
	ctx, cancel := context.WithTimeout(launch(t), 4*time.Minute)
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
	b.resize(width)
	return b
}

// startViewer runs caddy corral page for as long as the site runs, and returns its address.
func startViewer(t *testing.T, site *rig.Site, flags ...string) string {
	t.Helper()
	return rig.Decode[map[string]string](t, site.Spawn(append([]string{"corral", "page", "--json"}, flags...)...))["url"]
}

// open returns once the page shows figures.
func open(t *testing.T, site *rig.Site, width int64, fragment string) *tab {
	t.Helper()
	b := newTab(t, width)
	b.visit(startViewer(t, site) + fragment)
	return b
}

// visit makes the page read more often than it would, and keeps the pace that it came with as realPace.
func (b *tab) visit(address string) {
	b.t.Helper()
	b.do(chromedp.Navigate(address))
	b.run(`window.realPace = { ...pace }; pace.touched = pace.untouched = 100; if (nextRound !== null) refresh()`)
	b.awaitText("#tiles", "Origin spared")
}

func (b *tab) resize(width int64) {
	b.t.Helper()
	b.do(chromedp.EmulateViewport(width, 900))
}

func (b *tab) run(statements string) {
	b.t.Helper()
	evaluate[bool](b, "%s; true", statements)
}

// awaitRounds returns once the page has read and shown the stats n more times.
func (b *tab) awaitRounds(n int) {
	b.t.Helper()
	b.await(fmt.Sprint("round > ", evaluate[int](b, "round")+n))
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
