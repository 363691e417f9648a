package fleet

import (
	"context"
	"fmt"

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

// extendScript makes the sequence if need be, and appends ARGV[2...]. ARGV[1] is about how many entries to
// keep, or 0 for all. It returns the last id.
var extendScript = redis.NewScript(`
local key = KEYS[1]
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
local era, number = string.match(last, '(%d+)-(%d+)')
for i = 2, #ARGV do
	last = redis.call('XADD', key, string.format('%s-%d', era, number + i - 1), 'v', ARGV[i])
end
if #ARGV > 1 and ARGV[1] ~= '0' then redis.call('XTRIM', key, 'MAXLEN', '~', ARGV[1]) end
return last
`)

// extend appends the values, if any, and returns the position of the sequence's last entry.
func (c *conn) extend(ctx context.Context, key string, keep int, values ...[]byte) (position, error) {
	args := []any{keep}
	for _, value := range values {
		args = append(args, value)
	}
	last, err := extendScript.Run(ctx, c.quick, []string{key}, args...).Text()
	return parsePosition(last), err
}

func valueOf(m redis.XMessage) string {
	value, _ := m.Values["v"].(string)
	return value
}
