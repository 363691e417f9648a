package scenario

import (
	"fmt"
	"net/http"
	"os"
	"testing"

	"go.uber.org/goleak"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) {
	cleanup := rig.Init()
	goleak.VerifyTestMain(m,
		goleak.IgnoreCurrent(), // started by init functions
		goleak.IgnoreAnyFunction("github.com/caddyserver/certmagic.(*Cache).maintainAssets"),
		goleak.Cleanup(func(code int) {
			cleanup()
			os.Exit(code)
		}),
	)
}

var (
	hello = rig.Reply{CacheControl: "max-age=60", Body: "hello"}
	// old is ten seconds past its lifetime when it arrives.
	old     = rig.Reply{CacheControl: "max-age=60", Age: 70, ETag: `"old"`, Body: "old"}
	renewed = rig.Reply{CacheControl: "max-age=60", ETag: `"new"`, Body: "new"}
	// unchanged makes old fresh again.
	unchanged = rig.Reply{Status: 304, CacheControl: "max-age=60", ETag: `"old"`, Header: rig.Lines{"Age: 0"}}
	dropped   = rig.Reply{Fault: rig.Drop}
	hanging   = rig.Reply{Fault: rig.Hang}
)

// shortTimeout is for a test that sits it out. A healthy call on a busy machine must still beat it.
const shortTimeout = "timeout 2s"

// cacheWith returns the directive with a block of subdirectives.
func cacheWith(subdirectives ...string) string {
	text := "collapsed_forwarding {\n"
	for _, line := range subdirectives {
		text += line + "\n"
	}
	return text + "}\n"
}

// echo answers with reply, and the request's header of that name as the body.
func echo(name string, reply rig.Reply) rig.Script {
	return func(r *http.Request, _ int) rig.Reply {
		reply := reply
		reply.Body = r.Header.Get(name)
		return reply
	}
}

// echoURI answers every request with its own URI, fresh for a minute.
func echoURI(r *http.Request, _ int) rig.Reply {
	return rig.Reply{CacheControl: "max-age=60", Body: r.URL.RequestURI()}
}

// user gives each client a cookie of its own.
func user(i int) rig.Request { return rig.Ask("/page", "Cookie: "+cookie(i)) }

func cookie(i int) string { return fmt.Sprintf("user=%d", i) }
