package fleet

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"
)

// position is an entry's id in a sequence: a stream whose ids are the time that it was made, then a count
// without gaps. So a reader can tell that it has missed entries, or that Redis was emptied.
type position struct{ era, number uint64 }

func parsePosition(id string) (p position) {
	if _, err := fmt.Sscanf(id, "%d-%d", &p.era, &p.number); err != nil {
		return position{}
	}
	return p
}

func (p position) String() string { return fmt.Sprintf("%d-%d", p.era, p.number) }

func (p position) next() position { return position{p.era, p.number + 1} }

// mark is a position with a digest of its entry, or with "" if that is not known. Redis gives an id to another
// entry after it has lost its newest writes.
type mark struct {
	position
	sum string
}

func markOf(m redis.XMessage) mark { return mark{parsePosition(m.ID), digest(valueOf(m))[:16]} }

// A note without a digest is that of an earlier release.
func parseMark(note string) mark {
	id, sum, _ := strings.Cut(note, " ")
	return mark{parsePosition(id), sum}
}

func (m mark) note() string { return strings.TrimSpace(m.String() + " " + m.sum) }

// contradicts reports whether an entry has the mark's id and another content.
func (m mark) contradicts(entry redis.XMessage) bool {
	other := markOf(entry)
	return m.sum != "" && other.position == m.position && other.sum != m.sum
}

// entryOverhead is what an entry counts for beyond its value.
const entryOverhead = 64

// room is what a sequence may hold, and what happens beyond that. The zero value only reads the last position.
type room struct {
	bytes    int
	dropsOld bool // and otherwise new entries are refused
}

var errNoRoom = errors.New("the stream is full")

// extendScript makes the sequence if need be, appends ARGV[4...], and returns the last id, or "" if it refuses.
// ARGV[1] and ARGV[2] are its room, and ARGV[3] is entryOverhead. Each entry has the sum of the sizes so far as n,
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

// extend appends the values, if any, and returns the position of the sequence's last entry.
func extend(ctx context.Context, c *conn, key string, limit room, values ...[]byte) (position, error) {
	args := []any{limit.bytes, limit.dropsOld, entryOverhead}
	for _, value := range values {
		args = append(args, value)
	}
	last, err := extendScript.Run(ctx, c.quick, []string{key}, args...).Text()
	if err == nil && last == "" {
		err = errNoRoom
	}
	return parsePosition(last), err
}

func valueOf(m redis.XMessage) string {
	value, _ := m.Values["v"].(string)
	return value
}
