// Package sequence is a Redis stream whose reader can tell that it has missed entries. The log of purges is one, and
// so is each feed.
//
//   - An entry's id is an era, which is the time at which the stream was made, then a number without gaps.
//   - So a gap shows that entries were dropped, and another era that Redis was emptied.
//   - Redis gives an id to another entry after it has lost its newest writes. A Mark shows that too.
//   - A stream is bounded in bytes. When it is full, it either drops old entries or refuses new ones.
//
// There are no locks: each change is one script in Redis.
package sequence

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/fleet/conn"
)

// Position is an entry's id.
type Position struct{ Era, Number uint64 }

// ParsePosition returns the zero Position for what is not an id.
func ParsePosition(id string) (p Position) {
	if _, err := fmt.Sscanf(id, "%d-%d", &p.Era, &p.Number); err != nil {
		return Position{}
	}
	return p
}

func (p Position) String() string { return fmt.Sprintf("%d-%d", p.Era, p.Number) }

// Next returns the position that follows p.
func (p Position) Next() Position { return Position{p.Era, p.Number + 1} }

// Entry is a value at its position.
type Entry struct {
	Position
	Value string
}

// Entries converts what Redis has returned.
func Entries(messages []redis.XMessage) []Entry {
	entries := make([]Entry, len(messages))
	for i, m := range messages {
		entries[i] = Entry{ParsePosition(m.ID), conn.Value(m)}
	}
	return entries
}

// Mark is a position with a digest of its entry.
type Mark struct {
	Position
	Digest string // It is "" if the entry is not known.
}

// Mark returns what a reader keeps to know the entry again.
func (e Entry) Mark() Mark { return Mark{e.Position, conn.Digest(e.Value)[:16]} }

// ParseMark reads what Note returned. The note of an earlier release has no digest.
func ParseMark(note string) Mark {
	id, digest, _ := strings.Cut(note, " ")
	return Mark{ParsePosition(id), digest}
}

// Note returns the mark as it is kept on disk.
func (m Mark) Note() string { return strings.TrimSpace(m.String() + " " + m.Digest) }

// Contradicts reports whether an entry has the mark's id and another content.
func (m Mark) Contradicts(entry Entry) bool {
	return m.Digest != "" && entry.Position == m.Position && entry.Mark() != m
}

// EntryOverhead is what an entry counts for beyond its value.
const EntryOverhead = 64

// Limit is what a sequence may hold, and what happens beyond that.
type Limit struct {
	Bytes    int
	DropsOld bool // Without this, new entries are refused.
}

// ErrFull reports entries that a Limit has refused.
var ErrFull = errors.New("the stream is full")

// extendScript makes the sequence if need be, appends ARGV[4...], and returns the last id, or "" if it refuses.
// ARGV[1] and ARGV[2] are its Limit, and ARGV[3] is EntryOverhead. Each entry has the sum of the sizes so far as n,
// except those of earlier releases. Trimming comes first, after which even a full Redis lets a script write on.
var extendScript = redis.NewScript(`
local key, room, drops = KEYS[1], tonumber(ARGV[1]), ARGV[2] == '1'
local function size(value) return #(value or '') + ARGV[3] end
local function tally(entry) return entry and entry[2][3] == 'n' and tonumber(entry[2][4]) end
local function oldest() return redis.call('XRANGE', key, '-', '+', 'COUNT', 1)[1] end
if redis.call('TYPE', key).ok ~= 'stream' then
	redis.call('DEL', key)
	redis.call('XDEL', key, redis.call('XADD', key, '*', 'v', ''))
end
local newest = redis.call('XREVRANGE', key, '+', '-', 'COUNT', 1)[1]
local last = newest and newest[1]
if not last then
	local info = redis.call('XINFO', 'STREAM', key)
	for i = 1, #info, 2 do
		if info[i] == 'last-generated-id' then last = info[i + 1] end
	end
end
local total, added = tally(newest) or 0, 0
for i = 4, #ARGV do added = added + size(ARGV[i]) end
if drops then
	redis.call('XTRIM', key, 'MINID', 0)
	local entry = newest
	while entry and not tally(entry) and total <= room do
		total = total + size(entry[2][2])
		if total > room then redis.call('XTRIM', key, 'MINID', entry[1]) end
		entry = redis.call('XREVRANGE', key, '(' .. entry[1], '-', 'COUNT', 1)[1]
		total = total + (tally(entry) or 0)
	end
	local unmatched = added
	entry = added > 0 and total + added > room and oldest()
	while entry and (tally(entry) and total + added - tally(entry) >= room or not tally(entry) and unmatched > 0) do
		unmatched = unmatched - size(entry[2][2])
		local era, number = string.match(entry[1], '(%d+)-(%d+)')
		redis.call('XTRIM', key, 'MINID', string.format('%s-%d', era, number + 1))
		entry = oldest()
	end
elseif added > 0 and total + added - math.min(tally(oldest()) or 0, total) > room then
	return ''
end
local era, number = string.match(last, '(%d+)-(%d+)')
for i = 4, #ARGV do
	total = total + size(ARGV[i])
	last = redis.call('XADD', key, string.format('%s-%d', era, number + i - 3), 'v', ARGV[i], 'n', string.format('%d', total))
end
return last
`)

// Extend appends the values, if any, and returns the position of the sequence's last entry.
func Extend(ctx context.Context, c *conn.Conn, key string, limit Limit, values ...[]byte) (Position, error) {
	args := []any{limit.Bytes, limit.DropsOld, EntryOverhead}
	for _, value := range values {
		args = append(args, value)
	}
	last, err := extendScript.Run(ctx, c.Client, []string{key}, args...).Text()
	if err == nil && last == "" {
		err = ErrFull
	}
	return ParsePosition(last), err
}

// Last returns the position of the last entry. It makes the sequence if there is none.
func Last(ctx context.Context, c *conn.Conn, key string) (Position, error) {
	return Extend(ctx, c, key, Limit{})
}

// ReadFrom returns up to count entries, from a position on.
func ReadFrom(ctx context.Context, c *conn.Conn, key string, from Position, count int64) ([]Entry, error) {
	messages, err := c.Client.XRangeN(ctx, key, from.String(), "+", count).Result()
	return Entries(messages), err
}

// ReadAt returns the entry at a position, if there is one.
func ReadAt(ctx context.Context, c *conn.Conn, key string, at Position) (entry Entry, found bool, err error) {
	messages, err := c.Client.XRange(ctx, key, at.String(), at.String()).Result()
	if len(messages) == 0 {
		return Entry{}, false, err
	}
	return Entries(messages)[0], true, err
}
