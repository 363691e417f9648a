package rig

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"
)

// adminClient keeps no connections, as every reload replaces the admin server.
var adminClient = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience}

// AdminAddr is the admin endpoint's host and port, as --address takes it.
func (s *Site) AdminAddr() string { return s.admin }

// Admin calls the admin API with a JSON body, which may be empty.
func (s *Site) Admin(method, path, body string) (status int, reply string) {
	s.t.Helper()
	status, reply, err := s.callAdmin(method, path, body)
	if err != nil && method == http.MethodGet {
		// A reload closes the old listener in the background, with whatever it had queued.
		status, reply, err = s.callAdmin(method, path, body)
	}
	must(s.t, err)
	if method != http.MethodGet && !strings.HasPrefix(path, "/corral/") {
		s.awaitOldListeners()
	}
	return status, reply
}

func (s *Site) callAdmin(method, path, body string) (int, string, error) {
	request, err := http.NewRequest(method, "http://"+s.admin+path, strings.NewReader(body))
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
	reply, err := io.ReadAll(response.Body)
	return response.StatusCode, string(reply), err
}

// Stats is the part of GET /corral/stats that scenarios use.
type Stats struct {
	Entries     int     `json:"entries"`
	MemoryBytes int64   `json:"memory_bytes"`
	Fetches     []Fetch `json:"fetches"`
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
func (s *Site) Stats() Stats {
	s.t.Helper()
	status, body := s.Admin(http.MethodGet, "/corral/stats", "")
	if status != http.StatusOK {
		s.t.Fatalf("GET /corral/stats: %d %s", status, body)
	}
	var stats Stats
	must(s.t, json.Unmarshal([]byte(body), &stats))
	return stats
}

// AwaitClients waits until exactly n clients are attached to fetches.
func (s *Site) AwaitClients(n int) {
	s.t.Helper()
	if !eventually(func() bool { return s.Stats().Clients() == n }) {
		s.t.Fatalf("gave up waiting for %d attached clients; the fetches are %+v", n, s.Stats().Fetches)
	}
}

// Settle waits until no fetch is in progress, and so until what will be stored has been.
func (s *Site) Settle() {
	s.t.Helper()
	if !eventually(func() bool { return len(s.Stats().Fetches) == 0 }) {
		s.t.Fatalf("gave up waiting for these fetches to end: %+v", s.Stats().Fetches)
	}
}

// WantEntries asserts how many responses are stored once every fetch has ended.
func (s *Site) WantEntries(n int) {
	s.t.Helper()
	s.Settle()
	if got := s.Stats().Entries; got != n {
		s.t.Errorf("the store has %d entries, want %d", got, n)
	}
}
