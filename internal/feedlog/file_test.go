package feedlog

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/corral/corral/internal/boltfile"
)

var noon = time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, path string) *File {
	t.Helper()
	f, err := Open(path)
	must(t, err)
	t.Cleanup(func() { must(t, f.Close()) })
	return f
}

func wantEvents(t *testing.T, f *File, first, last uint64, want ...Event) Extent {
	t.Helper()
	extent, err := f.Extent(t.Context())
	must(t, err)
	got, err := f.Read(t.Context(), extent, 1, extent.Last)
	must(t, err)
	same := func(a, b Event) bool { return a.Number == b.Number && a.URI == b.URI && a.Time.Equal(b.Time) }
	if extent.First != first || extent.Last != last || !slices.EqualFunc(got, want, same) {
		t.Errorf("got %+v with %v, want %d to %d with %v", extent, got, first, last, want)
	}
	return extent
}

// The fixture's first event has been trimmed. Never write it again: it stands for the files that users have.
func TestVersion1IsRead(t *testing.T) {
	data, err := os.ReadFile("../../testdata/formats/feed-v1.db")
	must(t, err)
	path := filepath.Join(t.TempDir(), "feed.db")
	must(t, os.WriteFile(path, data, 0o600))
	f := open(t, path)

	must(t, f.Append(t.Context(), []string{"/new"}, noon.Add(time.Hour)))

	stored := noon.Add(250 * time.Millisecond)
	extent := wantEvents(t, f, 2, 4,
		Event{2, stored, "https://shop.example/café?a=1&b=2"}, Event{3, stored, "urn:shop:sale"}, Event{4, noon.Add(time.Hour), "/new"})
	if extent.ID != "BFHPOP5ULNFH" || !extent.Oldest.Equal(stored) {
		t.Errorf("got %+v", extent)
	}
}

func TestNumbersAndIDOutliveTrimmingAndReopening(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "feed.db")
	f := open(t, path)
	id := wantEvents(t, f, 1, 0).ID
	later := noon.Add(time.Minute)
	must(t, f.Append(t.Context(), []string{"/a", "/b"}, noon))
	must(t, f.Append(t.Context(), []string{"/c"}, later))

	must(t, f.Trim(t.Context(), later))
	wantEvents(t, f, 3, 3, Event{3, later, "/c"})
	must(t, f.Trim(t.Context(), later.Add(time.Second)))
	must(t, f.Close())

	f = open(t, path)
	wantEvents(t, f, 4, 3)
	must(t, f.Append(t.Context(), []string{"/d"}, later))
	if got := wantEvents(t, f, 4, 4, Event{4, later, "/d"}).ID; got != id || id == "" {
		t.Errorf("the id went from %q to %q", id, got)
	}
}

func TestUnusableFileIsRefusedAndLeftAlone(t *testing.T) {
	for want, prepare := range map[error]func(path string){
		boltfile.ErrLocked:  func(path string) { open(t, path) },
		boltfile.ErrDamaged: func(path string) { must(t, os.WriteFile(path, slices.Repeat([]byte("text"), 8<<10), 0o600)) },
		boltfile.ErrNewer: func(path string) {
			db, err := boltfile.Open(path, fileVersion+1)
			must(t, err)
			must(t, db.Close())
		},
	} {
		path := filepath.Join(t.TempDir(), "feed.db")
		prepare(path)
		before, err := os.ReadFile(path)
		must(t, err)

		if _, err := Open(path); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
		if after, err := os.ReadFile(path); err != nil || !slices.Equal(before, after) {
			t.Errorf("after %q the file has changed (read error %v)", want, err)
		}
	}
}

// bbolt faults here while it holds its own locks.
func TestLogDamagedInUseFailsRatherThanHangs(t *testing.T) {
	path := filepath.Join(t.TempDir(), "feed.db")
	f, err := Open(path)
	must(t, err)
	must(t, os.Truncate(path, 0))

	for range 3 {
		if err := f.Append(t.Context(), []string{"/page"}, noon); !errors.Is(err, boltfile.ErrDamaged) {
			t.Fatalf("got %v, want the damage", err)
		}
	}
	_ = f.Close() // it only has to return
}
