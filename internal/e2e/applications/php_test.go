package applications

import (
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

// installed returns the last path that matches a pattern. Without one the test is skipped, except in CI.
func installed(t *testing.T, pattern string) string {
	t.Helper()
	rig.Slow(t)
	paths, _ := filepath.Glob(pattern)
	if len(paths) == 0 {
		return rig.Program(t, pattern)
	}
	return paths[len(paths)-1]
}

func awaitListener(t *testing.T, network, address string) {
	t.Helper()
	rig.Await(t, "a listener on "+address, func() bool {
		conn, err := net.Dial(network, address)
		return err == nil && conn.Close() == nil
	})
}

// php is a php-fpm of the test's own, which counts the scripts that it runs.
type php struct {
	t         *testing.T
	addr, log string
}

// startPHP takes further lines for the pool.
func startPHP(t *testing.T, lines ...string) *php {
	t.Helper()
	program, dir := installed(t, "/usr/sbin/php-fpm*"), t.TempDir()
	p := &php{t: t, addr: "127.0.0.1:" + rig.FreePort(t), log: write(t, dir+"/runs", "")}
	counter := write(t, dir+"/count.php", fmt.Sprintf(`<?php file_put_contents(%q, ".", FILE_APPEND);`, p.log))
	spawn(t, program, "--nodaemonize", "--force-stderr", "--allow-to-run-as-root", "--fpm-config", write(t, dir+"/fpm.conf", fmt.Sprintf(`
[global]
error_log = %s/errors
[site]
listen = %s
pm = static
pm.max_children = 2
php_admin_value[auto_prepend_file] = %s
php_admin_value[sendmail_path] = /bin/true
php_admin_value[allow_url_fopen] = 0
%s
`, dir, p.addr, counter, strings.Join(lines, "\n"))))
	awaitListener(t, "tcp", p.addr)
	return p
}

// recipe returns a recipe that runs on p, with its root at another place.
func (p *php) recipe(heading, printedRoot, root string, swaps ...string) rig.Config {
	p.t.Helper()
	return recipe(p.t, recipes, heading, append(swaps, printedRoot, root, "unix//run/php/php-fpm.sock", p.addr)...)
}

// wantRuns asserts how many scripts PHP runs during visit.
func (p *php) wantRuns(want int, visit func()) {
	p.t.Helper()
	before := len(read(p.t, p.log))
	visit()
	if got := len(read(p.t, p.log)) - before; got != want {
		p.t.Errorf("PHP ran %d times, want %d", got, want)
	}
}

// startMariaDB returns the socket of an empty server that asks for no password.
func startMariaDB(t *testing.T) string {
	t.Helper()
	program := installed(t, "/usr/sbin/mariadbd")
	dir, err := os.MkdirTemp("", "db") // a socket's path must be short
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	socket := dir + "/socket"
	spawn(t, program, "--no-defaults", "--user=root", "--datadir="+dir, "--socket="+socket, "--skip-networking",
		"--skip-grant-tables", "--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0")
	awaitListener(t, "unix", socket)
	return socket
}

// submit posts a form, given as names and values in turn.
func submit(site *rig.Site, target string, header rig.Lines, fields ...string) *rig.Call {
	form := url.Values{}
	for i := 0; i < len(fields); i += 2 {
		form.Set(fields[i], fields[i+1])
	}
	return site.Post(target, form.Encode(), append(header, "Content-Type: application/x-www-form-urlencoded")...)
}

// cookiesOf returns the cookies that a call was given, each on a Cookie line of its own, after one that means nothing.
func cookiesOf(call *rig.Call) rig.Lines {
	lines := rig.Lines{"Cookie: _ga=1"}
	for _, line := range call.Wait().Header["Set-Cookie"] {
		if cookie, err := http.ParseSetCookie(line); err == nil && cookie.MaxAge >= 0 {
			pair, _, _ := strings.Cut(line, ";")
			lines = append(lines, "Cookie: "+pair)
		}
	}
	return lines
}

// cookieOf returns the value of a request's cookie, or nothing.
func cookieOf(r *http.Request, name string) string {
	if cookie, err := r.Cookie(name); err == nil {
		return cookie.Value
	}
	return ""
}

// oneLine joins Cookie lines, as a browser does under HTTP/1.1.
func oneLine(cookies rig.Lines) string {
	return "Cookie: " + strings.ReplaceAll(strings.Join(cookies, "; "), "Cookie: ", "")
}

// guests asks for a page n times at once, each with cookies and campaign parameters of its own.
func guests(site *rig.Site, n int, path string) rig.Herd {
	return site.HerdEach(n, func(i int) rig.Request {
		return rig.Ask(fmt.Sprintf("%s?utm_source=campaign%d&gclid=campaign%[2]d", path, i), fmt.Sprintf("Cookie: _ga=%d; consent=%[1]d", i))
	})
}

// carelessLines are what an operator may add to a preset, before the cache and inside it, to get more hits.
var carelessLines = map[string]struct{ before, inside string }{
	"alone":               {},
	"with max-age":        {before: "header Cache-Control max-age=600\n"},
	"with ignore_cookies": {inside: "ignore_cookies *"},
}

func TestRecipeForAnotherPHPSite(t *testing.T) {
	php, root := startPHP(t), t.TempDir()
	write(t, root+"/index.php", `<?php echo "page", implode($_COOKIE), $_SERVER['QUERY_STRING'];`)
	site := rig.Run(t, php.recipe("Another PHP site", "/srv/www", root))

	php.wantRuns(1, func() { guests(site, 20, "/").Want(200, "page") })
	site.Get("/", "Cookie: remember_me=-of-ann").Want(200, "page-of-ann")
	site.Get("/").Want(200, "page")
}
