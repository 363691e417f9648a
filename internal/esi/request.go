package esi

import (
	"net/http"
	"slices"
	"strings"

	"github.com/corral/corral/internal/coding"
	"github.com/corral/corral/internal/rules"
)

// Announce gives every request the same Surrogate-Capability, and only codings that a template can be read in.
func Announce(header http.Header) {
	header[rules.CapabilityField] = []string{rules.SurrogateName + `="ESI/1.0"`}
	isCapability := func(name string) bool { return strings.EqualFold(name, rules.CapabilityField) }
	if named := slices.Collect(rules.Members(header["Connection"])); slices.ContainsFunc(named, isCapability) {
		header["Connection"] = slices.DeleteFunc(named, isCapability)
	}
	for member := range rules.Members(header["Accept-Encoding"]) {
		if name, _, _ := strings.Cut(member, ";"); name != "identity" && rules.CodingNamed(name)&coding.Readable == 0 {
			header["Accept-Encoding"] = []string{(rules.AcceptedCodings(header) & coding.Readable).String()}
			return
		}
	}
}

// FragmentHeader returns the header of a request for a fragment. It is the client's, without
// what is about the page's own body, version or connection.
func FragmentHeader(client http.Header) http.Header {
	header := client.Clone()
	rules.DropConditions(header)
	for _, name := range [...]string{
		"If-Match", "If-Unmodified-Since", "Content-Length", "Content-Type", "Content-Encoding", "Content-Digest",
		"Expect", "Trailer", "Te", "Upgrade",
	} {
		delete(header, name)
	}
	header["Accept-Encoding"] = []string{"identity"}
	return header
}
