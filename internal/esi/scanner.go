// Package esi assembles pages from Edge Side Includes. It knows neither Caddy nor the store.
//
//   - The scanner looks at each byte a bounded number of times, and holds back at most one tag.
//   - Only the goroutine that writes a template writes to its client. Fragments run beside it, each into a body.
//   - A body refers to what is stored, and copies only the rest. All that a page holds counts against its account.
//   - A fragment is sent whole or not at all, so one that breaks off can still give way to its alt.
//   - A page and all that is nested in it share one count of includes, one of copied bytes, and one of places.
//   - A fragment has a place while it is fetched, and until it is sent if its body found no room. The fragment that a
//     document waits for needs none, so every page can finish.
//   - After an error nothing more is written, and the caller must abort the response.
package esi

import (
	"bytes"
	"errors"
	"strings"
)

const (
	maxTag = 16 << 10
	// scanPiece is how much is scanned before its text is passed on.
	scanPiece = 32 << 10
	spaces    = " \t\r\n"
)

var (
	errLongTag = errors.New("an ESI tag is longer than 16 KiB")
	errOpenTag = errors.New("the page ends inside an ESI tag")

	entities = strings.NewReplacer("&amp;", "&", "&lt;", "<", "&gt;", ">", "&quot;", `"`, "&apos;", "'")
)

// include is an esi:include tag.
type include struct {
	src, alt string
	onError  onError
}

// onError is what a tag says of a fragment that fails.
type onError uint8

const (
	unsaid onError = iota
	proceed
	abort
)

var onErrorValues = map[string]onError{"continue": proceed, "abort": abort}

// sink takes a template in order. It must not keep the text.
type sink interface {
	text(p []byte) error
	include(tag include) error
}

type scanState uint8

const (
	inText     scanState = iota
	inOpening            // after "<", until its kind is known
	inOtherTag           // in which, as in Varnish, there is no ESI
	inVerbatim           // a comment or CDATA
	inESITag
)

// scanner splits a template into text and includes, as Varnish does.
type scanner struct {
	to    sink
	state scanState
	out   []byte // text that is not yet passed on
	held  []byte // an opening, or an ESI tag

	removing  bool // inside esi:remove
	unwrapped bool // inside <!--esi
	closer    byte // twice this and ">" end a comment or CDATA
	run       int  // how many of those came last, up to 2
	quote     byte // of the attribute value that is open
	assigned  bool // "=" came last, apart from spaces
}

func (s *scanner) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		piece := rest[:min(len(rest), scanPiece)]
		rest = rest[len(piece):]
		if err := s.scan(piece); err != nil {
			return 0, err
		}
		if err := s.passText(); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

// Close passes on what was held back in case it began a tag.
func (s *scanner) Close() error {
	switch s.state {
	case inESITag:
		return errOpenTag
	case inOpening:
		s.keep(s.held)
	case inText:
		s.releaseDashes()
	default:
	}
	return s.passText()
}

func (s *scanner) scan(p []byte) (err error) {
	for len(p) > 0 && err == nil {
		var used int
		switch s.state {
		case inText:
			used = s.scanText(p)
		case inOpening:
			used = s.scanOpening(p[0])
		case inOtherTag:
			used = s.scanOtherTag(p)
		case inVerbatim:
			used = s.scanVerbatim(p)
		case inESITag:
			used, err = s.scanESITag(p)
		}
		p = p[used:]
	}
	return err
}

func (s *scanner) keep(text []byte) {
	if !s.removing {
		s.out = append(s.out, text...)
	}
}

func (s *scanner) passText() error {
	text := s.out
	if s.out = s.out[:0]; len(text) == 0 {
		return nil
	}
	return s.to.text(text)
}

func (s *scanner) releaseDashes() {
	s.keep([]byte("--")[:s.run])
	s.run = 0
}

func (s *scanner) scanText(p []byte) int {
	switch c := p[0]; {
	case c == '<':
		s.releaseDashes()
		s.state, s.held = inOpening, append(s.held[:0], c)
	case !s.unwrapped:
		end := bytes.IndexByte(p, '<')
		if end < 0 {
			end = len(p)
		}
		s.keep(p[:end])
		return end
	case c == '-' && s.run < 2:
		s.run++
	case c == '-':
		s.keep(p[:1])
	case c == '>' && s.run == 2:
		s.unwrapped, s.run = false, 0
	default:
		s.releaseDashes()
		s.keep(p[:1])
	}
	return 1
}

// scanOpening leaves a byte that fits no opening to the next state.
func (s *scanner) scanOpening(c byte) int {
	before := s.held
	s.held = append(s.held, c)
	for _, opening := range [...]string{"<esi:", "</esi:", "<!--esi", "<![CDATA["} {
		switch {
		case len(s.held) > len(opening) || string(s.held) != opening[:len(s.held)]:
			continue
		case len(s.held) < len(opening):
		case opening == "<!--esi":
			s.state, s.unwrapped = inText, true
		case opening == "<![CDATA[":
			s.keep(s.held)
			s.state, s.closer = inVerbatim, ']'
		default:
			s.state, s.quote, s.assigned = inESITag, 0, false
		}
		return 1
	}
	s.keep(before)
	if s.state = inOtherTag; bytes.HasPrefix(before, []byte("<!--")) {
		s.state, s.closer = inVerbatim, '-'
	}
	return 0
}

func (s *scanner) scanOtherTag(p []byte) int {
	if end := bytes.IndexByte(p, '>'); end >= 0 {
		p, s.state = p[:end+1], inText
	}
	s.keep(p)
	return len(p)
}

func (s *scanner) scanVerbatim(p []byte) int {
	for i, c := range p {
		if c == s.closer {
			s.run = min(s.run+1, 2)
			continue
		}
		ends := c == '>' && s.run == 2
		if s.run = 0; ends {
			p, s.state = p[:i+1], inText
			break
		}
	}
	s.keep(p)
	return len(p)
}

func (s *scanner) scanESITag(p []byte) (int, error) {
	for i, c := range p {
		switch {
		case len(s.held) == maxTag:
			return i, errLongTag
		case s.quote != 0:
			if c == s.quote {
				s.quote = 0
			}
		case c == '>':
			s.state = inText
			return i + 1, s.applyTag(string(s.held))
		case s.assigned && (c == '"' || c == '\''):
			s.quote, s.assigned = c, false
		case strings.IndexByte(spaces, c) < 0:
			s.assigned = c == '='
		}
		s.held = append(s.held, c)
	}
	return len(p), nil
}

// applyTag takes a tag without its ">". Those that it does not know are dropped, like esi:comment.
func (s *scanner) applyTag(tag string) error {
	tag, empty := strings.CutSuffix(tag, "/")
	name, attributes := tag, ""
	if end := strings.IndexAny(tag, spaces); end >= 0 {
		name, attributes = tag[:end], tag[end:]
	}
	switch {
	case name == "</esi:remove":
		s.removing = false
	case name == "<esi:remove" && !empty:
		s.removing = true
	case name == "<esi:include" && !s.removing:
		if found := parseInclude(attributes); found.src != "" {
			if err := s.passText(); err != nil {
				return err
			}
			return s.to.include(found)
		}
	}
	return nil
}

// parseInclude returns no src if a value has no quotes.
func parseInclude(attributes string) (tag include) {
	for {
		name, rest, found := strings.Cut(attributes, "=")
		if !found {
			return tag
		}
		if rest = strings.TrimLeft(rest, spaces); rest == "" || rest[0] != '"' && rest[0] != '\'' {
			return include{}
		}
		var value string
		value, attributes, _ = strings.Cut(rest[1:], rest[:1])
		switch strings.Trim(name, spaces) {
		case "src":
			tag.src = entities.Replace(value)
		case "alt":
			tag.alt = entities.Replace(value)
		case "onerror":
			tag.onError = onErrorValues[value]
		}
	}
}
