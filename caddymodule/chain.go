package caddymodule

import (
	"context"
	"encoding/binary"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/send"
	"github.com/corral/corral/internal/store"
)

func appendValue(text []byte, value string) []byte {
	return append(binary.AppendUvarint(text, uint64(len(value))), value...)
}

// values returns the placeholders that have a value, as one text.
func (s *site) values(names []string) (text []byte) {
	for _, name := range names {
		if value, _ := s.replacer.GetString(name); value != "" {
			text = appendValue(appendValue(text, name), value)
		}
	}
	return text
}

// Address is empty where the request as the cache sees it says everything.
func (s *site) Address() (address rules.Address) {
	n := &s.handler.neighbours
	if sent, recorded := s.vars[originalHeadersVar].(*originalHeaders); recorded && !strings.EqualFold(sent.host, s.r.Host) {
		address.Host = sent.host
	}
	choices := s.values(n.KeyPlaceholders)
	if n.PersonalHeaders != nil {
		choices = s.appendOuterHeaders(choices)
	}
	if len(s.r.Header["X-Forwarded-Proto"])+len(s.r.Header["X-Forwarded-Host"]) > 0 {
		choices = s.addForwarded(&address, choices)
	}
	address.Choices = string(choices)
	return address
}

// appendOuterHeaders keeps apart the clients whom header directives give another Cache-Control or Vary.
func (s *site) appendOuterHeaders(choices []byte) []byte {
	for _, field := range [...]string{"Cache-Control", "Vary"} {
		for _, line := range s.w.Header()[field] {
			choices = appendValue(appendValue(choices, field), line)
		}
	}
	reach.EachDeferred(s.w, func(d reach.Deferred) { choices = append(choices, s.handler.neighbours.PersonalHeaders[d.Ops]...) })
	return choices
}

// addForwarded reads the two fields as reverse_proxy does: the last line, and only from a trusted proxy.
func (s *site) addForwarded(address *rules.Address, choices []byte) []byte {
	var trustedBy []byte
	if trusted, _ := s.vars[caddyhttp.TrustedProxyVarKey].(bool); !trusted {
		peer, _ := netip.ParseAddrPort(s.r.RemoteAddr)
		for i, prefixes := range s.handler.neighbours.Trusted {
			if slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(peer.Addr().WithZone("")) }) {
				trustedBy = binary.AppendUvarint(trustedBy, uint64(i))
			}
		}
		if trustedBy == nil {
			return choices
		}
	}
	scheme := "http"
	if s.r.TLS != nil {
		scheme = "https"
	}
	if lines := s.r.Header["X-Forwarded-Proto"]; len(lines) > 0 && lines[len(lines)-1] != scheme {
		address.ForwardedProto = lines[len(lines)-1]
	}
	if lines := s.r.Header["X-Forwarded-Host"]; len(lines) > 0 && !strings.EqualFold(lines[len(lines)-1], s.r.Host) {
		address.ForwardedHost = lines[len(lines)-1]
	}
	if address.ForwardedProto == "" && address.ForwardedHost == "" {
		return choices
	}
	return append(choices, trustedBy...)
}

// Identify says who sent the request, whatever handlers have done to it or will do.
func (s *site) Identify(r *rules.Request) {
	n := &s.handler.neighbours
	hide := func(name string, lines ...string) {
		if r.Hidden == nil {
			r.Hidden = http.Header{}
		}
		r.Hidden[name] = append(r.Hidden[name], lines...)
	}
	r.Identity, r.ClientIP = s.Sender()
	if reach.AfterResponse(s.r.Context()) {
		identity := []byte("f")
		for _, field := range n.CopiedFields {
			identity = appendValue(identity, strings.Join(r.Header[field], "\n"))
		}
		r.Identity += string(identity)
	}
	if user, authenticated := reach.User(s.replacer); authenticated && len(r.Header["Authorization"]) == 0 {
		hide("Authorization", user)
	}
	if sent, recorded := s.vars[originalHeadersVar].(*originalHeaders); recorded {
		for name, lines := range sent.credentials {
			if !slices.Equal(lines, r.Header[name]) {
				hide(name, lines...)
			}
		}
	}
	for field, edit := range n.Edits {
		if rules.IsCredential(field) {
			if made := s.values(edit.Personal); made != nil {
				hide(field, string(made))
			}
		}
	}
}

// Edits returns what later handlers do to these fields of the request, or with nil to any.
func (s *site) Edits(fields []string) (edits map[string]rules.Edit) {
	for field, edit := range s.handler.neighbours.Edits {
		if fields != nil && !slices.Contains(fields, field) {
			continue
		}
		if edits == nil {
			edits = map[string]rules.Edit{}
		}
		edits[field] = rules.Edit{Inputs: string(s.values(edit.Inputs)), Replaces: edit.Replaces, Unknown: edit.Unknown}
	}
	return edits
}

// Rewrites reports whether intercept or templates will act on a response. The body is nil if unknown.
func (s *site) Rewrites(o *store.Object, body []byte) bool {
	n := &s.handler.neighbours
	if !n.MayRewrite() {
		return false
	}
	header := o.CloneHeader()
	for name, lines := range s.w.Header() {
		header[name] = slices.Concat(lines, header[name])
	}
	return n.Rewrites(o.WholeStatus(), header, body)
}

// unknownWriter returns the type of a plugin's writer that may read or change the body, or "".
func (s *site) unknownWriter() string {
	if !s.handler.neighbours.HasPlugins {
		return ""
	}
	return reach.UnknownWriter(s.w)
}

// MayCompress reports whether the handlers before the cache can take a body that the origin did not compress.
func (s *site) MayCompress() bool {
	h := s.handler
	if writer := s.unknownWriter(); writer != "" {
		h.warnOfPlainBodies(writer)
		return false
	}
	// A deferred header directive would wipe Accept-Encoding from Vary, or take it for the origin's and leave out its own default.
	return !h.neighbours.ReplacesVary(s.w)
}

// StripsETags reports whether encode runs before the cache.
func (s *site) StripsETags() bool { return s.handler.neighbours.Encodes }

// DecodesGzip reports whether the origin is reached by Go's HTTP client with its compression on.
func (s *site) DecodesGzip() bool { return s.handler.neighbours.DecodesGzip }

// Label describes the response to a request that was passed on.
func (s *site) Label(x *rules.Exchange) {
	if s.inside != nil {
		s.handler.neighbours.AddReplaced(x, s.inside.replaced, s.replacer)
	}
	outer := s.handler.neighbours.ReadOuterHeaders(s.w)
	outer.Apply(x, s.replacer)
}

// Outer implements cache.Site. Label says the same and more, so the cache has no need of it.
func (*site) Outer() func(code int, header http.Header) []string {
	return func(int, http.Header) []string { return nil }
}

// PassUntil is Pass with a context of its own.
func (s *site) PassUntil(ctx context.Context, w http.ResponseWriter) (int, error) {
	return s.pass(w, s.r.WithContext(ctx))
}

// Pace keeps the kernel from taking megabytes that the client may never read, and that the origin would pay for.
func (s *site) Pace() (end func()) { return send.Pace(s.r) }
