package lease

import (
	"context"
	"errors"
	"io"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/purgelog"
	"github.com/corral/corral/internal/fleet/redistest"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/store/record"
)

const (
	key           = "key"
	locator       = "a.test/page"
	maxObjectSize = 2 << 20
)

// node is a Node in a session. It has no follower, so it stays cut off after a failure.
type node struct {
	*Node
	t *testing.T
}

func newNode(t *testing.T, server *redistest.Server) node {
	c := server.Conn()
	c.Begin()
	n := NewNode(c, purgelog.New(c), maxObjectSize)
	n.LimitUnsent(0)
	return node{n, t}
}

func twoNodes(t *testing.T) (server *redistest.Server, a, b node) {
	t.Helper()
	server = redistest.Start(t)
	return server, newNode(t, server), newNode(t, server)
}

func (n node) lead(rejected *Stream) *Lease {
	n.t.Helper()
	l, _, err := n.Join(key, rejected)
	if l == nil {
		n.t.Fatalf("got no lease, with %v", err)
	}
	return l
}

func (n node) follow() *Stream {
	n.t.Helper()
	_, s, err := n.Join(key, nil)
	if s == nil {
		n.t.Fatalf("got no stream, with %v", err)
	}
	n.t.Cleanup(s.Close)
	return s
}

func (n node) purge(selector *purge.Selector) {
	n.t.Helper()
	_, err := n.purges.Purge(selector, func() {})
	redistest.Must(n.t, err)
}

// reads checks the body of a stream, and the error that ends it.
func (n node) reads(s *Stream, want string, wantErr error) {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), redistest.Patience)
	defer cancel()
	var body, chunk []byte
	_, err := s.Head(ctx, time.Hour)
	for err == nil {
		chunk, err = s.Next(ctx)
		body = append(body, chunk...)
	}
	if string(body) != want || !errors.Is(err, wantErr) {
		n.t.Fatalf("read %d bytes and %v; want %d bytes and %v", len(body), err, len(want), wantErr)
	}
}

func offer(l *Lease) {
	now := time.Now()
	head := &record.Record{Key: "variant", Status: 200, Size: -1, Locators: []string{locator}, Groups: []string{"news"}, Asked: now}
	head.Terms.Born = now
	l.Offer(head, now.Add(time.Hour))
}

func share(l *Lease, body string) {
	offer(l)
	l.Write([]byte(body))
	l.Finish()
}

func TestEntriesAreThoseOfVersion1(t *testing.T) {
	var sum checksum
	sum.encode(kindData, []byte("1234"))
	// These four bytes are the CRC-32C of "123456789".
	if got := string(sum.encode(kindData, []byte("56789"))); got != "d\xe3\x06\x92\x8356789" {
		t.Errorf("got %q", got)
	}
}

func TestFollowerReadsAsTheHolderWrites(t *testing.T) {
	_, a, b := twoNodes(t)
	l := a.lead(nil)
	s := b.follow()
	if s.Late || s.Whole {
		t.Error("the follower came before the head, and is said to be late")
	}
	offer(l)
	head, err := s.Head(t.Context(), redistest.Patience)
	redistest.Must(t, err)
	if head.Key != "variant" || head.Asked.After(time.Now()) {
		t.Errorf("the head is %+v", head)
	}
	l.Write([]byte("first"))
	if chunk, err := s.Next(t.Context()); string(chunk) != "first" {
		t.Fatalf("got %q, with %v", chunk, err)
	}
	l.Finish()
	if _, err := s.Next(t.Context()); !errors.Is(err, io.EOF) {
		t.Fatalf("got %v", err)
	}
}

func TestFinishedStreamIsTheCopy(t *testing.T) {
	_, a, b := twoNodes(t)
	body := strings.Repeat("1234567", chunksPerBatch*chunkSize/5) // This takes two batches.
	share(a.lead(nil), body)
	b.reads(b.follow(), body, io.EOF)
	s := b.follow()
	b.reads(s, body, io.EOF)
	if !s.Whole || a.UnsentBytes() != 0 {
		t.Errorf("whole is %v, with %d bytes unsent", s.Whole, a.UnsentBytes())
	}
}

func TestLeaseThatEndsWithoutABody(t *testing.T) {
	for _, test := range []struct {
		name string
		end  func(*Lease)
		want error
		why  string
	}{
		{"fails", (*Lease).Fail, conn.ErrLost, ""},
		{"is released", (*Lease).Release, conn.ErrAlone, ""},
		{"says why", func(l *Lease) { l.ReleaseWith("private") }, conn.ErrAlone, "private"},
		{"announces too much", func(l *Lease) { l.Offer(&record.Record{Size: maxObjectSize + 1}, time.Now()) }, conn.ErrAlone, ""},
		{"writes too much", func(l *Lease) { l.Write(make([]byte, maxObjectSize+1)) }, conn.ErrAlone, ""},
	} {
		t.Run(test.name, func(t *testing.T) {
			_, a, b := twoNodes(t)
			l := a.lead(nil)
			s := b.follow()
			test.end(l)
			share(l, "too late")
			b.reads(s, "", test.want)
			if s.Why != test.why {
				t.Errorf("why is %q", s.Why)
			}
			b.lead(nil)
		})
	}
}

func TestReplacedHolderCannotPublish(t *testing.T) {
	_, a, b := twoNodes(t)
	old := a.lead(nil)
	s := b.follow()
	successor := b.lead(s)
	share(old, "old")
	b.reads(s, "", conn.ErrLost)
	share(successor, "new")
	a.reads(a.follow(), "new", io.EOF)
}

func TestAbandonedLeaseIsFailed(t *testing.T) {
	server, a, b := twoNodes(t)
	// Without TIME the script fails after it has taken the lease.
	server.SetACL("-time")
	if _, _, err := a.Join(key, nil); !errors.Is(err, conn.ErrAlone) {
		t.Fatalf("got %v", err)
	}
	server.SetACL("+time")
	s := b.follow()
	redistest.Must(t, a.FailAbandoned(t.Context()))
	b.lead(nil)
	b.reads(s, "", conn.ErrLost)
}

func TestDamagedCopyIsNotUsed(t *testing.T) {
	for name, damage := range map[string]func(*redistest.Server, *conn.Conn, string){
		"an entry is missing": func(server *redistest.Server, _ *conn.Conn, stream string) {
			data := server.Client.XRevRangeN(t.Context(), stream, "+", "-", 2).Val()[1]
			server.Do("XDEL", stream, data.ID)
		},
		"an index is evicted": func(server *redistest.Server, c *conn.Conn, _ string) { server.Do("DEL", c.GroupKey("news")) },
	} {
		t.Run(name, func(t *testing.T) {
			server, a, b := twoNodes(t)
			l := a.lead(nil)
			share(l, "body")
			b.reads(b.follow(), "body", io.EOF)
			damage(server, a.conn, a.conn.StreamKey(l.id.name, l.id.token))
			b.reads(b.follow(), "", conn.ErrLost)
		})
	}
}

func TestPurgeDuringAFetchStopsItsSharing(t *testing.T) {
	_, a, b := twoNodes(t)
	for _, own := range []*purge.Selector{{URLs: []string{locator}}, {Groups: []string{"news"}}} {
		l := a.lead(nil)
		s := b.follow()
		b.purge(own)
		share(l, "body")
		b.reads(s, "", conn.ErrLost)
	}
	// Those purges came before this fetch, so they do not count.
	share(a.lead(nil), "body")
	b.reads(b.follow(), "body", io.EOF)
}

func TestHolderSharesAfterThousandsOfOtherPurges(t *testing.T) {
	if testing.Short() {
		t.Skip("this takes thousands of calls")
	}
	_, a, b := twoNodes(t)
	spared := a.lead(nil)
	purged, _, err := a.Join("another variant", nil)
	redistest.Must(t, err)
	_, purgedStream, err := b.Join("another variant", nil)
	redistest.Must(t, err)
	defer purgedStream.Close()

	// Each purge writes two entries, so a holder needs several calls to read these.
	var others errgroup.Group
	others.SetLimit(16)
	for i := range 3000 {
		others.Go(func() error {
			_, err := b.purges.Purge(&purge.Selector{URLs: []string{"a.test/other/" + strconv.Itoa(i)}}, func() {})
			return err
		})
	}
	redistest.Must(t, others.Wait())
	share(spared, "body")
	b.reads(b.follow(), "body", io.EOF)

	// The second holder finds its own purge behind all the others.
	b.purge(&purge.Selector{URLs: []string{locator}})
	share(purged, "body")
	b.reads(purgedStream, "", conn.ErrLost)
}
