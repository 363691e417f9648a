package applications

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

const wordpressConfig = `<?php
define('DB_NAME', 'wordpress');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:%s');
define('WP_HOME', %q);
define('WP_SITEURL', WP_HOME);
define('DISABLE_WP_CRON', true);
define('WP_HTTP_BLOCK_EXTERNAL', true);
$table_prefix = 'wp_';
require_once ABSPATH . 'wp-settings.php';
`

// installWordPress returns a folder with Debian's WordPress and a config of its own, in place of the one in /etc.
func installWordPress(t *testing.T, home string) string {
	t.Helper()
	source, cli := installed(t, "/usr/share/wordpress"), rig.Program(t, "php")
	theme := installed(t, "/usr/share/wordpress/wp-content/themes/twentytwentyone")
	installed(t, "/usr/lib/php/*/mysqli.so")
	socket, root := startMariaDB(t), t.TempDir()
	files, _ := filepath.Glob(source + "/*.php")
	run(t, root, "cp", append(files, ".")...)
	for _, folder := range []string{"/wp-admin", "/wp-includes"} {
		must(t, os.Symlink(source+folder, root+folder))
	}
	write(t, root+"/wp-config.php", fmt.Sprintf(wordpressConfig, socket, home))
	write(t, root+"/wp-content/mu-plugins/offline.php", `<?php
		add_filter('pre_http_request', fn() => new WP_Error('offline', 'offline'));
		add_filter('pre_wp_mail', '__return_true');`)
	// WooCommerce shows its form for a new password on an ordinary page, by this cookie.
	write(t, root+"/wp-content/mu-plugins/reset.php", `<?php
		add_filter('the_content', fn($text) => isset($_COOKIE['wp-resetpass-a1']) ? 'reset-form' : $text);`)
	must(t, os.Mkdir(root+"/wp-content/themes", 0o755))
	must(t, os.Symlink(theme, root+"/wp-content/themes/twentytwentyone"))
	run(t, root, cli, write(t, root+"/install.php", read(t, "testdata/wordpress.php")), socket)
	return root
}

func TestWordPress(t *testing.T) {
	site := rig.Start(t, "")
	root, php := installWordPress(t, site.URL("http://127.0.0.1:$PORT")), startPHP(t)
	configure := func(before, inside string) {
		site.Reload(adding(php.recipe("WordPress", "/srv/wordpress", root), before, inside))
		site.Purge(`{"all": true}`)
	}
	configure("", "")

	php.wantRuns(1, func() {
		for _, guest := range guests(site, 200, "/open/") {
			wantText(t, guest, "open-text", "!campaign")
		}
	})
	for _, query := range []string{"?gclid=a1", "", "?gclid=a2"} {
		site.Get("/open"+query).WantStatus(301).WantHeader("Location", site.URL("/open/"+query))
	}
	const css = "/wp-content/themes/twentytwentyone/style.css"
	site.Get(css, "Cookie: _ga=1").WantStatus(200)
	site.Get(css, "Cookie: _ga=2").WantCache("hit")
	php.wantRuns(1, func() {
		site.Get("/nothing-here/").WantStatus(404)
		site.Get("/nothing-here/", "Cookie: _ga=1").WantStatus(404).WantCache("hit")
	})

	loginForm := site.Get("/wp-login.php").WantCache("detail=bypass")
	member := cookiesOf(submit(site, "/wp-login.php", rig.Lines{oneLine(cookiesOf(loginForm))},
		"log", "marjorie", "pwd", "password", "testcookie", "1").WantStatus(302))
	holder := cookiesOf(submit(site, "/wp-login.php?action=postpass", rig.Lines{"Referer: " + site.URL("/locked/")},
		"post_password", "sesame").WantStatus(302))
	commenter := cookiesOf(submit(site, "/wp-comments-post.php", nil, "comment_post_ID", "100", "comment", "A comment",
		"author", "Carl", "email", "carl@example.com", "wp-comment-cookies-consent", "yes").WantStatus(302))

	for name, lines := range carelessLines {
		t.Log("the preset", name)
		configure(lines.before, lines.inside)
		for _, visit := range []struct {
			cookies      rig.Lines
			path, secret string
		}{
			{member, "/", "Howdy"},
			{member, "/?p=200&preview=true", "draft-text"},
			{member, "/?p=200", "draft-text"},
			{holder, "/locked/", "locked-text"},
			{rig.Lines{"Cookie: wp-resetpass-a1=marjorie:key"}, "/open/", "reset-form"},
			{commenter, "/open/", "carl@example.com"},
		} {
			// The first round finds the cache empty, and the second finds the guest's page in it.
			for range 2 {
				wantText(t, site.Get(visit.path, oneLine(visit.cookies)), visit.secret)
				wantHidden(t, site.Get(visit.path, "Cookie: _ga=2"), visit.secret)
			}
		}
		site.Get("/locked/").WantCache("hit")
		wantText(t, site.Get("/wp-json/wp/v2/posts/100"), "open-text").WantCache("detail=bypass")
	}
}

func TestWordPressOnHTTPSTakesPurgesInPlainHTTP(t *testing.T) {
	site := rig.Run(t, rig.Config{TLS: true, Site: "respond {host}\ncollapsed_forwarding"})
	name := site.Get("/").Wait().Body // the one in its certificate
	host := "Host: " + name
	root, php := installWordPress(t, "https://"+name), startPHP(t)
	site.Reload(php.recipe("WordPress", "/srv/wordpress", root, "example.com\n", name+"\n"))
	update := func(fields string) {
		run(t, root, rig.Program(t, "php"), "-r", "require 'wp-load.php'; wp_update_post(['ID' => 100, "+fields+"]);")
	}
	targets := []string{"/open/", "/open/?ref=nl"}
	for _, target := range targets {
		wantText(t, site.Get(target, host), "open-text")
	}

	update("'post_content' => 'edited-text'")
	wantText(t, site.Get("/open/", host), "open-text").WantCache("hit")
	sendPurge(site, "PURGE", "/.*", host) // W3 Total Cache
	for _, target := range targets {
		wantText(t, site.Get(target, host), "edited-text")
	}

	update("'post_status' => 'private'")
	sendPurge(site, "PURGE", "/open/", host, "X-Purge-Method: default") // Proxy Cache Purge
	for _, target := range targets {
		wantHidden(t, site.Get(target, host), "edited-text")
	}
}
