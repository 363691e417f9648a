package cli

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/corral/corral/internal/page"
)

type viewerAddress struct {
	URL string `json:"url"`
}

// pageCommand exists because Caddy's admin endpoint refuses a browser that comes with no Referer, as one
// does from its address bar. It relays the page's reads and nothing else, under an unguessable path.
func pageCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "page [--listen <address>]", Short: "Serves the status page, and prints its address", Args: takes(0, 0)}
	listen := cmd.Flags().String("listen", "127.0.0.1:0", "The host and port to serve the page on; port 0 is any free one")
	return withAdmin(cmd, func(admin adminClient, _ []string) error {
		if _, err := admin.call(http.MethodGet, "/corral/stats", nil); err != nil {
			return err
		}
		listener, err := net.Listen("tcp", *listen)
		if err != nil {
			return fmt.Errorf("--listen: %w; accepted: a host and a free port, such as 127.0.0.1:8099 or :8099", err)
		}
		host, port, _ := net.SplitHostPort(listener.Addr().String())
		if net.ParseIP(host).IsUnspecified() {
			host = "localhost"
		}
		root := "/" + rand.Text() + "/"
		mux := http.NewServeMux()
		mux.HandleFunc("GET "+root+"{$}", page.Serve)
		for _, name := range []string{"stats", "top", "channels", "report", "entries"} {
			mux.Handle("GET "+root+name, admin.relay("/corral/"+name))
		}
		address := viewerAddress{"http://" + net.JoinHostPort(host, port) + root}
		err = show(cmd, address, func(w io.Writer, a viewerAddress) {
			printf(w, "The status page is at %s until you press Ctrl-C.\n", a.URL)
		})
		if err != nil {
			return err
		}
		return (&http.Server{Handler: mux, ReadHeaderTimeout: time.Minute}).Serve(listener)
	})
}

// relay passes on a read. A refusal keeps its status, so that the page can tell it from a Caddy that is out of reach.
func (a adminClient) relay(path string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		response, err := caddycmd.AdminAPIRequest(string(a), http.MethodGet, path+"?"+r.URL.Query().Encode(), nil, nil)
		if err != nil {
			a.writeRelayError(w, err)
			return
		}
		defer func() { _ = response.Body.Close() }()
		body, err := io.ReadAll(response.Body)
		if err != nil {
			a.writeRelayError(w, err)
			return
		}
		_, _ = w.Write(body)
	}
}

// writeRelayError finds the status in the text, because AdminAPIRequest wraps nothing.
func (a adminClient) writeRelayError(w http.ResponseWriter, err error) {
	var code int
	if _, unmatched := fmt.Sscanf(err.Error(), "caddy responded with error: HTTP %d:", &code); unmatched != nil {
		code = http.StatusBadGateway
	}
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": a.explain(err).Error()})
}
