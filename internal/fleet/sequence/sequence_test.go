package sequence

import (
	"errors"
	"fmt"
	"testing"

	"github.com/corral/corral/internal/fleet/redistest"
)

func TestMarkKnowsItsEntry(t *testing.T) {
	entry := Entry{Position{17, 3}, "abc"}
	mark := ParseMark("17-3 ba7816bf8f01cfea")
	if entry.Mark() != mark || ParseMark(mark.Note()) != mark {
		t.Errorf("the note is %q", entry.Mark().Note())
	}
	rewritten := Entry{entry.Position, "other"}
	if !mark.Contradicts(rewritten) {
		t.Error("another content under the same id went unnoticed")
	}
	if mark.Contradicts(entry) || mark.Contradicts(Entry{entry.Next(), "other"}) || ParseMark("17-3").Contradicts(rewritten) {
		t.Error("a mark contradicts what it cannot know to differ")
	}
	if got := ParseMark("nonsense"); got != (Mark{}) {
		t.Errorf("got %v", got)
	}
}

func TestFullSequence(t *testing.T) {
	c := redistest.Start(t).Conn()
	for _, test := range []struct {
		key      string
		dropsOld bool
		lastErr  error
		want     string
	}{
		{"drops", true, nil, "4d 5e 6f "},
		{"refuses", false, ErrFull, "1a 2b 3c 4d "}, // The oldest entry is not counted.
	} {
		start, err := Last(t.Context(), c, test.key)
		redistest.Must(t, err)
		limit := Limit{Bytes: 3 * (1 + EntryOverhead), DropsOld: test.dropsOld}
		for _, value := range []byte("abcdef") {
			_, err = Extend(t.Context(), c, test.key, limit, []byte{value})
		}
		if !errors.Is(err, test.lastErr) {
			t.Errorf("%s: got %v", test.key, err)
		}
		entries, err := ReadFrom(t.Context(), c, test.key, start, 10)
		redistest.Must(t, err)
		got := ""
		for _, entry := range entries {
			got += fmt.Sprintf("%d%s ", entry.Number, entry.Value)
		}
		if got != test.want {
			t.Errorf("%s: got %q, want %q", test.key, got, test.want)
		}
	}
}

func TestNumbersGoOnAfterTheEntriesAreDeleted(t *testing.T) {
	server := redistest.Start(t)
	c := server.Conn()
	server.Do("SET", "log", "not a stream")
	at, err := Extend(t.Context(), c, "log", Limit{Bytes: 1000}, []byte("a"), []byte("b"))
	redistest.Must(t, err)
	server.Do("XTRIM", "log", "MAXLEN", 0)
	last, err := Last(t.Context(), c, "log")
	redistest.Must(t, err)
	if at.Number != 2 || last != at {
		t.Errorf("wrote up to %v, and the last is %v", at, last)
	}
}
