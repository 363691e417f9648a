package detect

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

const host = "site.test"

// visitor keeps its inputs from one visit to the next.
type visitor []Input

func cookie(name, value string) Input {
	return Input{Name: "cookie " + name, Value: value, Optional: true}
}

func (v visitor) value(name string) string {
	if i := slices.IndexFunc(v, func(in Input) bool { return in.Name == name }); i >= 0 {
		return v[i].Value
	}
	return ""
}

// guests returns a crowd in which many have cookies of analytics, and some of consent.
func guests(random *rand.Rand, n int) (crowd []visitor) {
	for i := range n {
		v := visitor{
			{Name: "language", Value: []string{"en", "en", "en", "de", "fr"}[random.IntN(5)]},
			{Name: "device", Value: []string{"phone", "desktop"}[random.IntN(2)]},
		}
		if random.IntN(3) > 0 {
			v = append(v, cookie("_ga", fmt.Sprint(i)))
		}
		if random.IntN(4) == 0 {
			v = append(v, cookie("consent", "yes"))
		}
		crowd = append(crowd, v)
	}
	return crowd
}

// site has pages with all the innocent differences.
type site struct {
	random   *rand.Rand
	detector *Detector
	requests int
	editions map[int]int
	// personal adds what a page owes to its visitor.
	personal func(page int, v visitor) string
}

func newSite(seed uint64) *site {
	return &site{random: rand.New(rand.NewPCG(seed, 0)), detector: New(), editions: map[int]int{}, personal: func(int, visitor) string { return "" }}
}

func (s *site) serve(page int, v visitor) {
	s.requests++
	if s.random.IntN(200) == 0 {
		s.editions[page]++
	}
	text := fmt.Sprintf("<title>Page %d<script nonce=%x><p>It is %d<li>Also read %d<li>Advert %d<div>Banner %d<p>Edition %d<p>%s",
		page, s.random.Uint64(), s.requests/20, s.random.IntN(300), s.random.IntN(5), s.requests/5000, s.editions[page], s.personal(page, v))
	s.detector.Compare(&Response{Page: uint64(page), Host: host, URL: fmt.Sprint("/", page), Inputs: v, Status: 200, Text: []byte(text)})
}

// visit has visitors come back now and then, and read a few pages side by side with others.
func (s *site) visit(crowd []visitor, pages, requests int) {
	popular := rand.NewZipf(s.random, 1.01, 8, uint64(pages-1))
	present := make([]visitor, 6)
	for range requests {
		seat := s.random.IntN(len(present))
		if present[seat] == nil || s.random.IntN(4) == 0 {
			present[seat] = crowd[s.random.IntN(len(crowd))]
		}
		s.serve(int(popular.Uint64()), present[seat])
	}
}

func (s *site) blamed() (urls int, inputs []string) {
	found, _ := s.detector.Findings()
	for _, f := range found {
		inputs = append(inputs, f.Inputs...)
	}
	slices.Sort(inputs)
	return len(found), slices.Compact(inputs)
}

func TestInnocentDifferencesNameNoURL(t *testing.T) {
	const pages = 10_000
	for seed := range uint64(2) {
		s := newSite(seed)
		crowd := guests(s.random, 3000)
		for page := range pages {
			s.serve(page, crowd[page%len(crowd)])
		}
		s.visit(crowd, pages, 100_000)
		if urls, inputs := s.blamed(); urls > 0 {
			t.Errorf("seed %d: %d URLs are said to differ by %q", seed, urls, inputs)
		}
	}
}

func TestInputThatChangesAPageIsNamed(t *testing.T) {
	every := func(n int, inputs func(i int) []Input) func([]visitor) {
		return func(crowd []visitor) {
			for i := 0; i < len(crowd); i += n {
				crowd[i] = append(crowd[i], inputs(i)...)
			}
		}
	}
	for want, c := range map[string]struct {
		prepare  func([]visitor)
		personal func(visitor) string
	}{
		"cookie sid": {
			// A script sets another cookie for every member, and the site does not.
			every(10, func(i int) []Input { return []Input{cookie("sid", fmt.Sprint(i)), cookie("seen", "1")} }),
			func(v visitor) string {
				return map[bool]string{true: "Log in", false: "Log out<p>" + v.value("cookie sid")}[v.value("cookie sid") == ""]
			},
		},
		"cookie lang": {
			every(3, func(i int) []Input { return []Input{cookie("lang", []string{"de", "fr"}[i%2])} }),
			func(v visitor) string { return "In " + v.value("cookie lang") },
		},
		"language": {func([]visitor) {}, func(v visitor) string { return v.value("language") }},
		"device":   {func([]visitor) {}, func(v visitor) string { return v.value("device") }},
	} {
		t.Run(want, func(t *testing.T) {
			const pages = 50
			s := newSite(1)
			crowd := guests(s.random, 500)
			c.prepare(crowd)
			s.detector.NoteIssued(host, "cookie sid")
			s.personal = func(page int, v visitor) string {
				if page%2 == 1 {
					return ""
				}
				return c.personal(v)
			}

			s.visit(crowd, pages, 5000)

			if urls, inputs := s.blamed(); urls != pages/2 || !slices.Equal(inputs, []string{want}) {
				t.Errorf("%d URLs are said to differ by %q, want the %d even ones", urls, inputs, pages/2)
			}
		})
	}
}

func TestInputsThatCannotBeToldApartAreAllNamed(t *testing.T) {
	d := New()
	for i := range 200 {
		r := Response{Page: 1, Host: host, URL: "/", Status: 200, Inputs: visitor{{Name: "device"}}}
		if i%5 == 0 {
			r.Status, r.OwnOnly, r.Inputs = 302, i > 0, append(r.Inputs, cookie("b", "1"), cookie("a", "1"))
		}
		d.Compare(&r)
	}
	if found, _ := d.Findings(); len(found) != 1 || !slices.Equal(found[0].Inputs, []string{"cookie a", "cookie b"}) {
		t.Errorf("found %v", found)
	}
}

func TestPageThatWouldNeverBeStoredIsNotCompared(t *testing.T) {
	d := New()
	for range 2 {
		if d.Compare(&Response{Page: 1, OwnOnly: true}) {
			t.Error("it was compared")
		}
	}
}

func TestTablesKeepTheirLimits(t *testing.T) {
	d, random := New(), rand.New(rand.NewPCG(1, 1))
	for i := range 3 * maxPages {
		var inputs visitor
		var text strings.Builder
		for range 40 {
			inputs = append(inputs, cookie(fmt.Sprint(random.Uint32()), "1"))
			fmt.Fprint(&text, random.Uint64(), ",")
		}
		d.Compare(&Response{Page: uint64(i / 2), Host: host, Inputs: inputs, Text: []byte(text.String())})
	}
	clues := 0
	for _, s := range d.suspects.Values() {
		clues += len(s.clues)
	}
	if clues != d.clues || clues > maxClues || d.pages.Len() > maxPages || d.names.Len() > maxNames {
		t.Errorf("%d clues, counted as %d; %d pages; %d names", clues, d.clues, d.pages.Len(), d.names.Len())
	}
}

func TestPageThatDiffersIsUndecidedUntilItHasHadEnoughResponses(t *testing.T) {
	d := New()
	for i := range enoughResponses {
		if got, want := d.Undecided(), min(i/2, 1); got != want {
			t.Fatalf("after %d responses each, %d pages are undecided, want %d", i, got, want)
		}
		d.Compare(&Response{Page: 1, Text: []byte("the same")})
		d.Compare(&Response{Page: 2, Text: fmt.Append(nil, "nonce ", i)})
	}
	if got := d.Undecided(); got != 0 {
		t.Errorf("in the end, %d pages are undecided", got)
	}
}
