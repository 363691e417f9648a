package purge

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// The words are short and of two letters, so that many are equal or begin one another.
func words(random *rand.Rand, most int) (list []string) {
	for range random.IntN(most + 1) {
		word := make([]byte, 1+random.IntN(5))
		for i := range word {
			word[i] = "ab"[random.IntN(2)]
		}
		list = append(list, string(word))
	}
	return list
}

func TestSearchAgreesWithTryingEveryName(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 20000 {
		s := &Selector{URLs: words(random, 5), Prefixes: words(random, 4), Groups: words(random, 5)}
		locators, groups := words(random, 2), words(random, 5)
		slices.Sort(groups)
		want := slices.ContainsFunc(groups, func(group string) bool { return slices.Contains(s.Groups, group) })
		for _, locator := range locators {
			want = want || slices.Contains(s.URLs, locator)
			want = want || slices.ContainsFunc(s.Prefixes, func(prefix string) bool { return strings.HasPrefix(locator, prefix) })
		}
		before := slices.Concat(s.URLs, s.Prefixes, s.Groups)
		if got := s.Sorted().Matches(locators, groups); got != want {
			t.Fatalf("%+v on %q with groups %q: got %v", s, locators, groups, got)
		}
		if !slices.Equal(before, slices.Concat(s.URLs, s.Prefixes, s.Groups)) {
			t.Fatalf("Sorted has changed %q", before)
		}
	}
}
