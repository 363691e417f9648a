package rig

import (
	"encoding/json"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/corral/corral/internal/report"
)

// adminClient keeps no connections, as every reload replaces the admin server.
var adminClient = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience}

// adminAPI is the part of a [Site] that reads and changes Caddy through its admin endpoint.
type adminAPI struct {
	t         testing.TB
	admin     string // the endpoint's address
	port      string // the site's
	variables *strings.Replacer
}

// AdminAddr is the admin endpoint's host and port, as --address takes it.
func (a *adminAPI) AdminAddr() string { return a.admin }

// Admin calls the admin API with a JSON body, which may be empty.
func (a *adminAPI) Admin(method, path, body string) (status int, answer string) {
	a.t.Helper()
	status, answer, err := a.callAdmin(method, path, body)
	if err != nil && method == http.MethodGet {
		// A reload closes the old listener in the background, with whatever it had queued.
		status, answer, err = a.callAdmin(method, path, body)
	}
	Must(a.t, err)
	if method != http.MethodGet && !strings.HasPrefix(path, "/corral/") {
		a.awaitOldListeners()
	}
	return status, answer
}

func (a *adminAPI) callAdmin(method, path, body string) (int, string, error) {
	request, err := http.NewRequest(method, "http://"+a.admin+path, strings.NewReader(body))
	if err != nil {
		return 0, "", err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("Cache-Control", "must-revalidate") // makes /load reload an equal config
	response, err := adminClient.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer func() { _ = response.Body.Close() }()
	answer, err := io.ReadAll(response.Body)
	return response.StatusCode, string(answer), err
}

// Stats is the part of GET /corral/stats that scenarios use.
type Stats struct {
	Entries     int     `json:"entries"`
	MemoryBytes int64   `json:"memory_bytes"`
	Fetches     []Fetch `json:"fetches"`

	OriginKinds    map[string]int64       `json:"origin_requests_by_kind"`
	OriginLimits   []report.OriginLimit   `json:"origin_limits"`
	FailingOrigins []report.FailingOrigin `json:"failing_origins"`
}

// Fetch is a fetch in progress.
type Fetch struct {
	URL     string `json:"url"`
	Clients int    `json:"clients"`
}

// Clients counts everyone who waits on or reads any fetch, leaders included.
func (s Stats) Clients() int {
	total := 0
	for _, fetch := range s.Fetches {
		total += fetch.Clients
	}
	return total
}

// Stats returns the cache's current state.
func (a *adminAPI) Stats() Stats {
	a.t.Helper()
	status, body := a.Admin(http.MethodGet, "/corral/stats", "")
	if status != http.StatusOK {
		a.t.Fatalf("GET /corral/stats: %d %s", status, body)
	}
	var stats Stats
	Must(a.t, json.Unmarshal([]byte(body), &stats))
	return stats
}

// AwaitClients waits until exactly n clients are attached to fetches.
func (a *adminAPI) AwaitClients(n int) {
	a.t.Helper()
	if !eventually(func() bool { return a.Stats().Clients() == n }) {
		a.t.Fatalf("gave up waiting for %d attached clients; the fetches are %+v", n, a.Stats().Fetches)
	}
}

// Settle waits until no fetch is in progress, and so until what will be stored has been.
func (a *adminAPI) Settle() {
	a.t.Helper()
	if !eventually(func() bool { return len(a.Stats().Fetches) == 0 }) {
		a.t.Fatalf("gave up waiting for these fetches to end: %+v", a.Stats().Fetches)
	}
}

// WantEntries asserts how many responses are stored once every fetch has ended.
func (a *adminAPI) WantEntries(n int) {
	a.t.Helper()
	a.Settle()
	if got := a.Stats().Entries; got != n {
		a.t.Errorf("the store has %d entries, want %d", got, n)
	}
}

func admin[T any](a *adminAPI, method, path, body string) (result T) {
	a.t.Helper()
	status, answer := a.Admin(method, path, body)
	if status != http.StatusOK {
		a.t.Fatalf("%s %s: %d %s", method, path, status, answer)
	}
	Must(a.t, json.Unmarshal([]byte(answer), &result))
	return result
}

// awaitOldListeners waits until the last config's listeners have closed. Caddy closes them in the background,
// which resets any connection queued on them. Without Linux's /proc it does not wait.
func (a *adminAPI) awaitOldListeners() {
	a.t.Helper()
	Await(a.t, "the old listeners to close", func() bool {
		open := listeners()
		return open[netip.MustParseAddrPort("127.0.0.1:"+a.port).Port()] <= 1 && open[netip.MustParseAddrPort(a.admin).Port()] <= 1
	})
	// Caddy starts the admin server in the background too. If the next load overtook that, the next server would
	// take this listener and keep it open. Any response shows that it has started, and a refusal that there is none.
	_, _, _ = a.callAdmin(http.MethodGet, "/corral/stats", "")
}

// Disk returns the state of the disk tier, or nil without one.
func (a *adminAPI) Disk() *report.Disk {
	a.t.Helper()
	return admin[report.Stats](a, http.MethodGet, "/corral/stats", "").Disk
}

// AwaitWritten waits until no fetch is in progress and the disk tier has written all that it was given.
func (a *adminAPI) AwaitWritten() {
	a.t.Helper()
	a.Settle()
	Await(a.t, "the disk tier to write", func() bool { return a.Disk().PendingWrites == 0 })
}

// WantPurged purges, and asserts the count in the response. The body may use the variables of [Config].
func (a *adminAPI) WantPurged(n int, body string) {
	a.t.Helper()
	if got := admin[report.Purged](a, http.MethodPost, "/corral/purge", a.variables.Replace(body)).Purged; got != n {
		a.t.Errorf("the purge %s reached %d responses, want %d", body, got, n)
	}
}

// IndexedGroups returns the size of the group index.
func (a *adminAPI) IndexedGroups() int {
	a.t.Helper()
	return admin[report.Stats](a, http.MethodGet, "/corral/stats", "").Groups
}

// Invalidated returns how many stored responses the node's invalidations have reached.
func (a *adminAPI) Invalidated() int64 {
	a.t.Helper()
	return admin[report.Stats](a, http.MethodGet, "/corral/stats", "").Invalidated
}

// Purge returns the response to a purge.
func (a *adminAPI) Purge(body string) report.Purged {
	a.t.Helper()
	return admin[report.Purged](a, http.MethodPost, "/corral/purge", body)
}
