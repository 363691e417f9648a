package fleet

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"hash/crc32"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/store/record"
)

const (
	leaseTime  = 3 * time.Second
	renewEvery = leaseTime / 4
	// MaxKeep bounds how long a copy stays in Redis.
	MaxKeep = 24 * time.Hour

	// maxJoinTries is how often a pointer may change under a node that joins.
	maxJoinTries = 5

	chunkSize      = 64 << 10
	chunksPerBatch = 16
)

// The first byte of each entry of a fetch's stream.
const (
	kindBegin   = 'b'
	kindHead    = 'h'
	kindData    = 'd'
	kindEnd     = 'e'
	kindRelease = 'r' // the response is not for sharing: each node fetches its own
	kindFail    = 'f' // another node should lead
)

// joinScript returns the pointer's token, or makes ARGV[1], whose stream is KEYS[2], its token if it has none or has
// ARGV[2]. With the token come the time, the kind of the stream's last entry, and the id of its first. It returns a
// token alone unless that is ARGV[4], since it may touch only the stream that it was given as KEYS[3].
// A stream that has no end and outlasts a lease is a damaged copy, which nobody will ever add to.
var joinScript = redis.NewScript(`
local token, stream = redis.pcall('GET', KEYS[1]), KEYS[3]
if type(token) == 'string' and token ~= ARGV[4] then return {token} end
local live = type(token) == 'string' and stream and redis.call('TYPE', stream).ok == 'stream'
local last = live and redis.call('XREVRANGE', stream, '+', '-', 'COUNT', 1)[1]
local kind = last and string.sub(last[2][2], 1, 1) or 'f'
local left = live and kind ~= 'e' and redis.call('PTTL', stream) or 0
if not live or token == ARGV[2] or left < 0 or left > tonumber(ARGV[3]) then
	redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[3])
	if live then redis.call('PEXPIRE', stream, ARGV[3]) end
	token, kind, stream = ARGV[1], 'b', KEYS[2]
	redis.call('XADD', stream, '*', 'v', 'b')
	redis.call('PEXPIRE', stream, ARGV[3])
end
local first, now = redis.call('XRANGE', stream, '-', '+', 'COUNT', 1)[1], redis.call('TIME')
return {token, string.format('%s%06d', now[1], now[2]), kind, first and first[1] or ''}
`)

// writeScript appends ARGV[4...] to KEYS[2], the stream of the token ARGV[1], and renews it for ARGV[2] ms, or after the
// end keeps it for ARGV[3]. Only the pointer's own token may publish a head or stay. It returns whether to go on.
var writeScript = redis.NewScript(`
local stream, holds = KEYS[2], redis.pcall('GET', KEYS[1]) == ARGV[1]
if redis.call('TYPE', stream).ok ~= 'stream' then return 0 end
local kind
for i = 4, #ARGV do
	kind = string.sub(ARGV[i], 1, 1)
	if kind == 'h' and not holds then
		redis.call('XADD', stream, '*', 'v', 'f')
		return 0
	end
	redis.call('XADD', stream, '*', 'v', ARGV[i])
end
local ttl = kind == 'e' and holds and ARGV[3] or ARGV[2]
redis.call('PEXPIRE', stream, math.max(ttl, ARGV[2]))
if holds then redis.call('PEXPIRE', KEYS[1], (kind == 'r' or kind == 'f') and 0 or ttl) end
return 1
`)

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:16])
}

// Join returns the stream of the key's fetch or copy, or, if it has none or only the rejected one, the lease.
// The caller must end a lease with Finish, Release or Fail, and close a stream.
func (f *Fleet) Join(key string, rejected *Stream) (*Lease, *Stream, error) {
	type joined struct {
		fields []string
		since  position
	}
	name, token, reject := digest(key), rand.Text(), ""
	if rejected != nil {
		reject = rejected.token
	}
	s, before := f.session.Load(), time.Now()
	if s == nil {
		return nil, nil, ErrAlone
	}
	got, err := promptly(f.conn, func(ctx context.Context) (j joined, err error) {
		j.fields = []string{reject}
		for tries := 0; err == nil && len(j.fields) == 1 && tries < maxJoinTries; tries++ {
			keys, seen := []string{f.pointer(name), f.stream(name, token)}, j.fields[0]
			if seen != "" {
				keys = append(keys, f.stream(name, seen))
			}
			j.fields, err = joinScript.Run(ctx, f.quick, keys, token, reject, leaseTime.Milliseconds(), seen).StringSlice()
		}
		if err == nil && len(j.fields) == 4 && j.fields[0] == token {
			j.since, err = extend(ctx, f.conn, f.purgeLogKey(), room{})
		}
		return j, err
	})
	if err != nil || len(got.fields) != 4 {
		f.orphans.add(claim{name, token})
		return nil, nil, ErrAlone
	}
	// Times in Redis are by its clock. Each side rounds so that a copy seems older, never newer.
	now := time.UnixMicro(int64(parsePosition(got.fields[1] + "-0").era))
	if got.fields[0] == token {
		f.leases.Add(1)
		l := &Lease{fleet: f, session: s, name: name, token: token, since: got.since, ahead: time.Until(now), wake: make(chan struct{}, 1)}
		go l.run()
		return l, nil, nil
	}
	if !f.waiters.TryAcquire(1) {
		return nil, nil, ErrAlone
	}
	ahead := now.Sub(before)
	return nil, &Stream{
		fleet: f, session: s, name: name, token: got.fields[0], ahead: ahead, after: "0",
		Late: got.fields[2] != string(kindBegin), Whole: got.fields[2] == string(kindEnd),
		began: time.UnixMilli(int64(parsePosition(got.fields[3]).era)).Add(-ahead),
	}, nil
}

// Lease is the right to fetch for the fleet. Its methods never wait, and do nothing once it has ended.
type Lease struct {
	fleet       *Fleet
	session     *session
	name, token string
	since       position      // of the log of purges, before the origin was asked
	ahead       time.Duration // Redis's clock
	wake        chan struct{}

	mu     sync.Mutex // guards all below
	head   *record.Record
	until  time.Time
	chunks [][]byte
	size   int64
	ending byte
	why    string // it is released
}

// Offer shares the response's head, and names when its copy is to expire. The lease takes over the record.
func (l *Lease) Offer(head *record.Record, until time.Time) {
	if head.Size > l.fleet.options.MaxObjectSize {
		l.Release()
		return
	}
	head.Key = l.name + head.Key
	head.Terms.Born, head.Asked = head.Terms.Born.Add(l.ahead), head.Asked.Add(l.ahead)
	l.change(func() { l.head, l.until = head, until })
}

// Write shares a copy of p.
func (l *Lease) Write(p []byte) {
	l.change(func() {
		if l.size += int64(len(p)); l.size > l.fleet.options.MaxObjectSize || l.fleet.unsentBytes.Load()+int64(len(p)) > l.fleet.maxUnsentBytes.Load() {
			l.ending = kindRelease
			return
		}
		l.fleet.unsentBytes.Add(int64(len(p)))
		for len(p) > 0 {
			if len(l.chunks) == 0 || len(l.chunks[len(l.chunks)-1]) == chunkSize {
				l.chunks = append(l.chunks, nil)
			}
			last := &l.chunks[len(l.chunks)-1]
			n := min(len(p), chunkSize-len(*last))
			*last, p = append(*last, p[:n]...), p[n:]
		}
	})
}

// Finish says that the body is whole.
func (l *Lease) Finish() { l.change(func() { l.ending = kindEnd }) }

// Release sends each waiting node to the origin.
func (l *Lease) Release() { l.change(func() { l.ending = kindRelease }) }

// ReleaseWith is Release, with a word for the waiting nodes.
func (l *Lease) ReleaseWith(why string) { l.change(func() { l.ending, l.why = kindRelease, why }) }

// Fail lets one waiting node take over.
func (l *Lease) Fail() { l.change(func() { l.ending = kindFail }) }

func (l *Lease) change(apply func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ending == 0 {
		apply()
	}
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// take returns what is to be written next. The ending comes with the last of the data.
func (l *Lease) take() (head *record.Record, until time.Time, chunks [][]byte, ending byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	n := len(l.chunks)
	if l.ending != kindRelease && l.ending != kindFail {
		n = min(n, chunksPerBatch)
	}
	head, chunks, l.head, l.chunks = l.head, l.chunks[:n:n], nil, l.chunks[n:]
	for _, chunk := range chunks {
		l.fleet.unsentBytes.Add(-int64(len(chunk)))
	}
	if len(l.chunks) > 0 {
		select {
		case l.wake <- struct{}{}:
		default:
		}
		return head, l.until, chunks, 0
	}
	if l.ending == kindRelease || l.ending == kindFail {
		return nil, l.until, nil, l.ending
	}
	return head, l.until, chunks, l.ending
}

func (l *Lease) run() {
	defer func() {
		l.mu.Lock()
		l.ending = kindFail
		l.mu.Unlock()
		l.take()
	}()
	renew := time.NewTicker(renewEvery)
	defer renew.Stop()
	var sum uint32
	for goOn := true; goOn; {
		select {
		case <-l.wake:
		case <-renew.C:
		case <-l.fleet.ctx.Done():
			return
		}
		var err error
		goOn, err = l.flush(&sum)
		if err != nil {
			l.fleet.orphans.add(claim{l.name, l.token})
			_ = l.fleet.checkError(l.session, err) // its fetch goes on without the fleet
		}
	}
}

// flush writes one batch. Each entry carries the checksum of the stream so far.
func (l *Lease) flush(sum *uint32) (goOn bool, err error) {
	ctx, cancel := context.WithTimeout(l.fleet.ctx, backgroundTimeout)
	defer cancel()
	head, until, chunks, ending := l.take()
	args := []any{l.token, leaseTime.Milliseconds(), max(time.Until(until).Milliseconds(), 0)}
	add := func(kind byte, content []byte) {
		*sum = crc32.Update(*sum, record.Castagnoli, content)
		args = append(args, encodeEntry(kind, *sum, content))
	}
	if head != nil {
		switch err := l.fleet.indexes.add(ctx, l.name, head, until, l.since); {
		case errors.Is(err, errPurged):
			chunks, ending = nil, kindFail
		case err != nil:
			return false, err
		default:
			add(kindHead, head.Encode())
		}
	}
	for _, chunk := range chunks {
		add(kindData, chunk)
	}
	if ending == kindRelease {
		add(ending, []byte(l.why)) // set with the ending, and never again
	} else if ending != 0 {
		add(ending, nil)
	}
	goOn, err = writeScript.Run(ctx, l.fleet.quick, []string{l.fleet.pointer(l.name), l.fleet.stream(l.name, l.token)}, args...).Bool()
	return goOn && ending == 0, err
}

func encodeEntry(kind byte, sum uint32, content []byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{kind}, sum), content...)
}
