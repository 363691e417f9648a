package delivery

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/net/websocket"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// batching is a site over TLS with batch_writes, and further lines for its server.
func batching(directives, lines string) rig.Config {
	config := rig.Proxy(directives)
	config.TLS, config.Global = true, "servers {\nlistener_wrappers {\nbatch_writes\nhttp_redirect\ntls\n}\n"+lines+"\n}"
	return config
}

func protocolsOf(site *rig.Site) map[string]*http.Client {
	return map[string]*http.Client{"HTTP/1.1": site.HTTP1(), "HTTP/2": site.HTTP2()}
}

func TestBatchedResponsesArriveWhole(t *testing.T) {
	site := rig.Run(t, batching("collapsed_forwarding", ""))
	for protocol, client := range protocolsOf(site) {
		for _, size := range []int{0, 1 << 10, 100 << 10, 1 << 20} {
			path := fmt.Sprint("/", protocol, "/", size)
			body := rig.Text(path, size)
			site.Origin.Serve(path, rig.Reply{CacheControl: "max-age=60", Body: body})
			site.HerdEach(8, func(int) rig.Request { return rig.Request{Target: path, Via: client} }).Want(200, body)
		}
	}
}

func TestBatchedEventArrivesBeforeTheNextIsSent(t *testing.T) {
	site := rig.Run(t, batching("collapsed_forwarding", ""))
	for protocol, client := range protocolsOf(site) {
		const events = 300 // past the point at which it steps aside, and tries again
		heard := make(chan struct{}, 1)
		site.Origin.Serve("/events", rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			for i := range events {
				_, _ = fmt.Fprintf(w, "data: %d\n", i)
				_ = http.NewResponseController(w).Flush()
				select {
				case <-heard:
				case <-r.Context().Done():
					return
				}
			}
		}})
		response := site.Open(rig.Request{Target: "/events", Via: client})
		lines := bufio.NewScanner(response.Body)
		for i := range events {
			if !lines.Scan() || lines.Text() != fmt.Sprint("data: ", i) {
				t.Fatalf("%s: event %d is %q: %v", protocol, i, lines.Text(), lines.Err())
			}
			heard <- struct{}{}
		}
	}
}

func TestBatchedWebSocketLosesNoByte(t *testing.T) {
	site := rig.Run(t, batching("collapsed_forwarding", ""))
	farewell := rig.Text("farewell", 300<<10)
	site.Origin.Serve("/socket", rig.Reply{Handler: websocket.Handler(func(ws *websocket.Conn) {
		var message string
		for websocket.Message.Receive(ws, &message) == nil && message != "bye" {
			_ = websocket.Message.Send(ws, message)
		}
		_ = websocket.Message.Send(ws, farewell) // and the origin closes at once
	}).ServeHTTP})
	config, err := websocket.NewConfig("wss://site.test/socket", "https://site.test")
	if err != nil {
		t.Fatal(err)
	}
	ws, err := websocket.NewClient(config, site.DialTLS())
	if err != nil {
		t.Fatal(err)
	}
	exchange := func(message, want string) {
		var got string
		if err := websocket.Message.Send(ws, message); err != nil {
			t.Fatal(err)
		}
		if err := websocket.Message.Receive(ws, &got); err != nil || got != want {
			t.Fatalf("got %d of %d bytes, or other ones: %v", len(got), len(want), err)
		}
	}

	for i := range 30 {
		message := rig.Text("message", 1+i*i*200)
		exchange(message, message)
	}
	exchange("bye", farewell)
}

func TestBatchingLeavesAStalledClientToBeCutOff(t *testing.T) {
	rig.Slow(t)
	config := batching("", "timeouts {\nwrite_idle 2s\n}")
	config.Site = "route {\ngo_handler\ncollapsed_forwarding\nreverse_proxy $ORIGIN\n}"
	site := rig.Run(t, config)
	site.Origin.Serve("/film", rig.Reply{CacheControl: "max-age=60", Body: rig.Text("film", 24<<20)})
	for protocol, client := range protocolsOf(site) {
		ended := make(chan struct{}, 1)
		rig.SetHandler(t, func(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
			defer func() { ended <- struct{}{} }()
			return next.ServeHTTP(w, r)
		})

		response := site.Open(rig.Request{Target: "/film", Via: client})

		rig.Await(t, "Caddy to give the client up", func() bool { return len(ended) > 0 })
		if _, err := io.Copy(io.Discard, response.Body); err == nil {
			t.Errorf("%s: the client got a clean end", protocol)
		}
	}
}

func TestBatchedResponsesOutliveAReloadAndAGracefulStop(t *testing.T) {
	config := batching("collapsed_forwarding", "")
	config.Process = true
	site := rig.Run(t, config)
	body := rig.Text("film", 8<<20)
	origin := site.Origin.Serve("/film", rig.Reply{CacheControl: "max-age=60", Body: body}).HoldBody()
	var herd rig.Herd
	for range 2 {
		for _, client := range protocolsOf(site) {
			herd = append(herd, site.Send(rig.Request{Target: "/film", Via: client}))
		}
		herd.AwaitBytes(1 << 20)
		site.Reload(config)
	}

	site.Process.Interrupt()
	site.Log.Await("exiting")
	origin.Release()

	herd.Want(200, body)
	site.Process.AwaitExit()
}

func TestBatchWritesStepsAsideForPlainHTTPAndAboveTLS(t *testing.T) {
	config := batching("collapsed_forwarding", "")
	config.Global = "servers {\nlistener_wrappers {\nbatch_writes\n}\n}"
	config.Sites = "http://:$PORT2 {\nroute {\ngo_handler\nrespond plain\n}\n}"
	site := rig.Run(t, config)
	site.Origin.Serve("/page", fixture.Hello)
	rig.SetHandler(t, func(w http.ResponseWriter, _ *http.Request, _ caddyhttp.Handler) error {
		conn, _, err := http.NewResponseController(w).Hijack()
		if err == nil {
			_, _ = fmt.Fprintf(conn, "HTTP/1.0 200 OK\r\n\r\n%T", conn)
			err = conn.Close()
		}
		return err
	})

	site.Send(rig.Request{Target: "/page", Via: site.HTTP2()}).Want(200, "hello")
	rig.WantContains(t, site.Log.Await("batch_writes stands after tls").Cure, "then tls")
	site.Get("http://127.0.0.1:$PORT2/").Want(200, "*net.TCPConn")

	config.Global = strings.Replace(config.Global, "batch_writes", "batch_writes 64KiB", 1)
	rig.WantContains(t, fmt.Sprint(site.TryReload(config)), "accepted: batch_writes alone")
}
