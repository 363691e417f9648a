package cache

import (
	"io"
	"net/http"
	"time"

	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/slice"
	"github.com/corral/corral/internal/store"
)

// sliceKeeper is a run's slice.Keeper. It stores each slice on the fetch's own ticket, and offers it to the fleet.
type sliceKeeper struct {
	fetch *fetch
	head  *fetched

	fleet    *fleet.Fleet // nil unless the other nodes may want the slices
	lease    *fleet.Lease // for the slice that is arriving
	leaseKey string
}

func (k *sliceKeeper) open(head *fetched) {
	k.head = head
	if head.from != fromOrigin || head.Audience != rules.Matching || head.slices.ForGuests {
		k.fleet = nil
		k.releaseLease()
	}
}

// fleetKeyOf returns the key of a slice in Redis, where the route's identity in the fleet takes the place of its own.
func fleetKeyOf(route *Route, object *slice.Object, offset int64) string {
	return route.FleetID + "\x02" + string(store.Key(object.Key+object.Name(offset)).Rest())
}

// Wants takes the slice's lease now, so that other nodes wait for it and do not ask the origin too.
func (k *sliceKeeper) Wants(part rules.Part) bool {
	f, object := k.fetch, &k.head.slices
	key := ""
	wanted := k.head.Store && f.ticket.Valid() && f.cache.findSlice(object, part.Start) == nil
	if wanted && k.fleet != nil && part.End-part.Start <= k.fleet.MaxObjectSize() {
		key = fleetKeyOf(f.route, object, part.Start)
	}
	if key != k.leaseKey {
		k.releaseLease()
	}
	if key != "" && k.lease == nil {
		if stream := k.join(key, nil); stream != nil {
			stream.Close()
		}
	}
	return wanted
}

// join returns another node's stream of a slice, or else may take the lease.
func (k *sliceKeeper) join(key string, rejected *fleet.Stream) (stream *fleet.Stream) {
	k.lease, stream, _ = k.fleet.Join(key, rejected) // alone, whatever the error
	k.leaseKey = key
	return stream
}

func (k *sliceKeeper) Keep(part rules.Part, copyTo func(io.Writer) error) {
	f, head := k.fetch, k.head.object
	defer k.endLease()
	name := k.head.variant + k.head.slices.Name(part.Start)
	o := f.ticket.NewObject(name, head.Groups, nil, []string{"Content-Range", part.String()})
	o.Status, o.Asked, o.Terms = http.StatusPartialContent, f.asked, head.Terms
	got := &fetched{Verdict: rules.Verdict{Store: true}, object: o, length: part.End - part.Start}
	body := f.newBody(got)
	defer body.Release()
	var w io.Writer = body
	if k.lease != nil && f.ticket.Valid() {
		record, now := o.Record(), time.Now()
		record.Key, record.Size = "", got.length
		k.lease.Offer(record, now.Add(min(head.TTL(head.Terms.Lifetime, now), fleet.MaxKeep)))
		w = io.MultiWriter(body, leaseWriter{k.lease})
	}
	if copyTo(w) != nil {
		return
	}
	if f.fits(body) {
		f.withBody(got, body, func() { f.ticket.Commit(o, false) })
	}
	if k.lease != nil && f.ticket.Valid() {
		k.lease.Finish()
	}
}

// releaseLease sends the nodes that wait for a slice to the origin.
func (k *sliceKeeper) releaseLease() {
	if k.lease != nil {
		k.lease.Release()
	}
	k.endLease()
}

// endLease lets another node take over, unless the lease has ended in another way.
func (k *sliceKeeper) endLease() {
	if k.lease != nil {
		k.lease.Fail()
	}
	k.lease, k.leaseKey = nil, ""
}

type leaseWriter struct{ lease *fleet.Lease }

func (w leaseWriter) Write(p []byte) (int, error) {
	w.lease.Write(p)
	return len(p), nil
}
