package applications

import (
	"fmt"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

// symfonyApp renders as Twig's render_esi(controller(...)) does: inline, unless a surrogate announces itself.
const symfonyApp = `<?php
require 'Symfony/Component/HttpKernel/autoload.php';
use Symfony\Component\EventDispatcher\EventDispatcher;
use Symfony\Component\HttpFoundation\{Request, RequestStack, Response};
use Symfony\Component\HttpKernel as K;

class Shop {
	static $fragments;
	static function rendered($name) { file_put_contents(__DIR__.'/renders', "$name\n", FILE_APPEND); }
	static function esi($name) { return self::$fragments->render(new K\Controller\ControllerReference("Shop::$name"), 'esi'); }
	static function page() {
		self::rendered('page');
		return (new Response('<html>'.self::esi('news').self::esi('corner').'</html>'))->setSharedMaxAge(600);
	}
	static function news() {
		self::rendered('news');
		return (new Response('<p>News</p>'))->setSharedMaxAge(60);
	}
	static function corner(Request $request) {
		self::rendered('corner');
		return (new Response('<p>Hello, '.$request->cookies->get('user').'</p>'))->setPrivate();
	}
}

[$events, $stack, $esi, $signer] = [new EventDispatcher, new RequestStack, new K\HttpCache\Esi, new K\UriSigner('secret')];
$events->addSubscriber(new K\EventListener\SurrogateListener($esi));
$events->addSubscriber(new K\EventListener\FragmentListener($signer));
$events->addSubscriber(new K\EventListener\ResponseListener('UTF-8'));
$kernel = new K\HttpKernel($events, new K\Controller\ControllerResolver, $stack, new K\Controller\ArgumentResolver);
Shop::$fragments = new K\Fragment\FragmentHandler($stack, [
	new K\Fragment\EsiFragmentRenderer($esi, new K\Fragment\InlineFragmentRenderer($kernel, $events), $signer),
]);
$request = Request::createFromGlobals();
if ($request->getPathInfo() === '/') {
	$request->attributes->set('_controller', 'Shop::page');
}
$kernel->handle($request)->send();
`

func TestSymfonyRendersOnlyEachUsersCorner(t *testing.T) {
	installed(t, "/usr/share/php/Symfony/Component/HttpKernel/autoload.php")
	fpm, root := startPHP(t), t.TempDir()
	write(t, root+"/index.php", symfonyApp)
	site := rig.Run(t, rig.Config{Site: fmt.Sprintf("root %s\ncollapsed_forwarding {\nesi\n}\nphp_fastcgi %s", root, fpm.addr)})

	users := site.HerdEach(100, func(i int) rig.Request { return rig.Ask("/", fmt.Sprint("Cookie: user=u", i)) })

	for i, user := range users {
		user.Want(200, fmt.Sprintf("<html><p>News</p><p>Hello, u%d</p></html>", i))
	}
	for name, want := range map[string]int{"page": 1, "news": 1, "corner": 100} {
		if got := strings.Count(read(t, root+"/renders"), name); got != want {
			t.Errorf("%s was rendered %d times, want %d", name, got, want)
		}
	}
}
