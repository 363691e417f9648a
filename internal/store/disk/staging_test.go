package disk

import (
	"strings"
	"testing"
)

func TestStagedHeadsAndBodiesAreBounded(t *testing.T) {
	const limit = 1 << 20
	for name, c := range map[string]struct{ body, tags, header int }{
		"bodies": {body: 50 << 10}, "tags": {tags: 1000}, "headers": {header: 50 << 10},
	} {
		t.Run(name, func(t *testing.T) {
			s := openIdle(t)
			s.SetStagingLimit(limit)
			for n := range 50 {
				r, body := page(s, n, c.body, c.tags)
				r.Fields = []string{"Link", strings.Repeat("x", c.header)}
				s.Put(r, body, always)
			}
			if got := s.StagedBytes(); got > limit || got < limit*3/4 || s.Stats().SkippedWrites == 0 {
				t.Errorf("%d bytes are staged, with %+v", got, s.Stats())
			}
			if write(t, s); s.StagedBytes() != 0 || s.stagedNames != 0 || s.readyWeight != 0 || len(s.pinned) != 0 {
				t.Errorf("%d bytes are staged after the write", s.StagedBytes())
			}
		})
	}
}

func TestOneBodyIsStagedWhateverTheLimit(t *testing.T) {
	s := openIdle(t)
	s.SetStagingLimit(0)
	for n, want := range []bool{true, false} {
		if r, body := page(s, n, 1<<20, 0); s.Put(r, body, always) != want {
			t.Errorf("body %d: taken is %t", n, !want)
		}
	}
}

func TestBodiesLeaveRoomForTheHeadOfAFile(t *testing.T) {
	s := openIdle(t)
	s.SetStagingLimit(100 << 10)
	for n := range 200 {
		r, body := page(s, n, 1, 0)
		s.Put(r, body, always)
	}
	draft, err := s.NewDraft()
	must(t, err)
	r, body := page(s, 200, 5000, 0)
	_, err = draft.Write(body)
	must(t, err)
	draft.Keep().Describe(s, r)
	must(t, draft.Close())
	if !s.Put(r, nil, always) {
		t.Error("the download is lost")
	}
}
