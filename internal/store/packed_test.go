package store

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/corral/corral/internal/eviction"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
)

// A doubled body is the same half twice, so its half is a compressed copy.
func doubled(name string, size int) []byte { return bytes.Repeat(bodyOf(name, size/2), 2) }

func (f *fixture) compress(o *Object) {
	body, err := o.ReadAll()
	if err != nil {
		f.t.Fatal(err)
	}
	double := func(half []byte, _ int64) ([]byte, error) { return bytes.Repeat(half, 2), nil }
	f.AddCoded(o, &Coded{Coding: rules.Gzip, Decode: double}, body[:len(body)/2])
}

func (f *fixture) wantPlain(o *Object, body []byte, start, end int64) {
	f.t.Helper()
	r, err := f.Open(o, nil, start, end)
	if err != nil {
		f.t.Fatal(err)
	}
	defer r.Close()
	if got, err := read(&r, start, end); err != nil || !bytes.Equal(got, body[start:end]) {
		f.t.Errorf("read %d bytes that are not those from %d to %d: %v", len(got), start, end, err)
	}
}

func (f *fixture) renew(url string, old *Object) {
	ticket := f.begin(url, old)
	defer ticket.Abort()
	ticket.SetGroups(old.Groups, "")
	o := response(ticket, "", nil)
	o.ShareBody(old)
	ticket.Commit(o, false)
}

func TestPlainBodyGoesUnlessClientsKeepAskingForIt(t *testing.T) {
	const size = 10_000
	f, body := newFixture(t, roomy, roomy), doubled(page, size)
	inMemory := func() bool { return f.Usage().Bytes > size }
	f.compress(f.put(page, "", body))
	want(t, "plain once it is compressed", inMemory(), false)
	f.renew(page, f.get(page, ""))
	f.wantPlain(f.get(page, ""), body, 0, size)
	want(t, "plain after a 304 and one read", inMemory(), false)
	f.wantPlain(f.get(page, ""), body, 10, 20)
	want(t, "plain after two reads", inMemory(), true)
	f.renew(page, f.get(page, ""))
	f.compress(f.get(page, ""))
	want(t, "plain after a 304 and another coding", inMemory(), true)
}

// The request has looked the object up, and another then has it compressed.
func TestPlainBodyThatGoesUnderARequestIsDecoded(t *testing.T) {
	f, body := newFixture(t, roomy, roomy), doubled(page, 4*maxSmallBody)
	found := f.put(page, "", body)
	f.compress(found)

	ticket := f.begin(page, found)
	want(t, "a ticket has the copy", ticket.Old() != nil, true)
	ticket.Abort()
	f.wantPlain(found, body, 0, found.Size)
	want(t, "it is still stored", f.get(page, "") != nil, true)
}

func TestBodyOfAMebibyteStaysPlain(t *testing.T) {
	f := newFixture(t, 8*maxPromoted, roomy)
	f.compress(f.put(page, "", doubled(page, maxPromoted)))
	want(t, "plain", f.Usage().Bytes > maxPromoted, true)
}

func TestHeldCopyOutlastsItsEvictionThoughOnlyCompressed(t *testing.T) {
	f, body := newFixture(t, roomy, 0), doubled(page, 4*maxSmallBody)
	f.compress(f.put(page, "", body))
	o := f.get(page, "")
	want(t, "Hold", o.Hold(), true)
	f.Invalidate(&purge.Selector{All: true})
	f.large.spool()

	f.wantPlain(o, body, 0, o.Size)
	o.Release()
	f.wantEmpty()
}

// wantAgreement checks the policy's account, the index and ristretto against each other.
func (f *fixture) wantAgreement(keys []Key) {
	f.t.Helper()
	var cost, objects int64
	indexed := map[*Object]bool{}
	for slot, e := range f.index.entries {
		o := e.object
		if o == nil {
			continue
		}
		indexed[o] = true
		cost += o.cost()
		if !o.isMarker() {
			objects++
		}
		found := 0
		f.index.eachAtURL(&purge.Selector{URLs: o.Locators[:1]}, func(other *Object) { found += count(other == o) })
		for _, group := range o.Groups {
			f.index.eachInGroup(group, func(other *Object) { found += count(other == o) })
		}
		if f.memory.get(Key(o.key)) != o || eviction.Slot(o.slot.Load()) != eviction.Slot(slot) || found != 1+len(o.Groups) {
			f.t.Errorf("%q in slot %d is not in ristretto, has another slot, or is found by %d names", o.key, slot, found)
		}
	}
	for _, key := range keys {
		if o := f.memory.at(f.memory.hash(string(key))); o != nil && !indexed[o] {
			f.t.Errorf("%q is in ristretto, and not in the index", key)
		}
	}
	if u := f.Usage(); u.Bytes != cost || u.Objects != objects || f.Held().Stored != cost || cost > f.Limits().Memory {
		f.t.Errorf("%d objects cost %d of %d; the account has %+v", objects, cost, f.Limits().Memory, u)
	}
}

func TestAccountIndexAndRistrettoAgree(t *testing.T) {
	const urls, steps = 12, 1500
	variants := []string{"", "", "x", "y"}
	var keys []Key
	for i := range urls {
		for _, variant := range variants {
			keys = append(keys, append(keyOf(urlOf(i)), variant...))
		}
	}
	for seed := range uint64(4) {
		f, random := newFixture(t, 4*largeSize, largeSize), rand.New(rand.NewPCG(seed, 0))
		for step := 0; step < steps && !t.Failed(); step++ {
			url, variant, tag := urlOf(random.IntN(urls)), variants[random.IntN(len(variants))], fmt.Sprint("tag", random.IntN(4))
			o := f.get(url, variant)
			switch action := random.IntN(20); {
			case action == 0:
				f.resize(int64(random.IntN(6)+1) * largeSize)
			case action == 1:
				selector, _ := randomSelector(random, url, tag)
				f.Invalidate(selector)
			case action < 6 || o == nil || o.isMarker():
				ticket := f.begin(url, nil)
				ticket.SetGroups([]string{tag}, "")
				ticket.Commit(response(ticket, variant, doubled(url, 100<<random.IntN(13))), random.IntN(4) == 0)
				ticket.Abort()
			case action < 10 && o.Coded(rules.Gzip) == nil:
				f.compress(o)
			case action < 12 && len(o.Vary) == 0:
				f.renew(url, o)
			default:
				f.NoteHit(o)
				start := random.Int64N(o.Size)
				f.wantPlain(o, doubled(url, int(o.Size)), start, start+random.Int64N(o.Size-start)+1)
			}
			f.wantAgreement(keys)
		}
		want(t, "the store evicted", f.Usage().Evictions > 0, true)
		f.Invalidate(&purge.Selector{All: true})
		f.wantEmpty()
	}
}
