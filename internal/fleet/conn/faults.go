package conn

import (
	"strings"

	"go.uber.org/zap"
)

// maxReported bounds the lasting faults that a node remembers having logged.
const maxReported = 64

// cures holds the errors that trying again will not end, by a text that they contain.
var cures = []struct{ text, cure string }{
	{"WRONGPASS", "check the user and the password in the redis URL"},
	{"NOAUTH", "put the password in the redis URL"},
	{"NOPERM", "give the Redis user the ACL in docs/fleet.md"},
	{"can't run this command", "give the Redis user the ACL in docs/fleet.md"},
	{"can't access", "give the Redis user the ACL in docs/fleet.md"},
	{"unknown command", "use Redis 6.2 or later, or Valkey, with the commands of the ACL in docs/fleet.md"},
	{"cluster support disabled", "remove cluster from the redis block"},
	{"MOVED ", "add cluster to the redis block"},
	{"DB index is out of range", "name another database in the redis URL"},
	{"x509: ", "use a certificate that the system's roots accept, for the host in the redis URL"},
	{"OOM ", "give Redis more memory, and the policy volatile-lru"},
}

func says(err error, text string) bool { return err != nil && strings.Contains(err.Error(), text) }

// IsWrongType reports whether a key holds something that Corral did not put there.
func IsWrongType(err error) bool { return says(err, "WRONGTYPE") }

// IsForbidden reports whether Redis does not let this user run the command.
func IsForbidden(err error) bool { return says(err, "NOPERM") || says(err, "unknown command") }

// IsAboutOneCall reports whether Redis still takes purges: it is full, or one slot is half moved.
func IsAboutOneCall(err error) bool { return says(err, "OOM ") || says(err, "TRYAGAIN") }

// reportLasting logs an error that has a known cure, once. It reports whether the error has one.
func (c *Conn) reportLasting(err error) bool {
	for _, known := range cures {
		if says(err, known.text) {
			c.ReportOnce(err, known.cure)
			return true
		}
	}
	return false
}

// ReportOnce logs a lasting fault with its cure, unless it has been logged before.
func (c *Conn) ReportOnce(err error, cure string) {
	// What follows names the script, which differs from call to call.
	cause, _, _ := strings.Cut(err.Error(), " script:")
	c.mu.Lock()
	first := !c.reported[cause] && len(c.reported) < maxReported
	if first {
		c.reported[cause] = true
	}
	c.mu.Unlock()
	if first {
		c.Log().Error("Redis refuses this node, and will until something is changed", zap.Error(err), zap.String("cure", cure))
	}
}
