package rules

import (
	"net/http"
	"strings"
	"time"

	"github.com/dunglas/httpsfv"
)

// SurrogateName is the token by which Surrogate-Control can address Corral alone.
const SurrogateName = "corral"

// replyDirectives returns the directives that govern a response, and whether they come from a field for shared caches,
// which replaces both Cache-Control and Expires. By rank: CDN-Cache-Control (RFC 9213), Surrogate-Control,
// X-Accel-Expires.
func replyDirectives(header http.Header, date time.Time) (d Directives, targeted bool) {
	d = ParseDirectives(header["Cache-Control"])
	private := d.Private
	if accel, given := accelExpires(first(header, "X-Accel-Expires"), date); given {
		d, targeted = accel.replacing(d), true
	}
	if surrogate, given := surrogateControl(header["Surrogate-Control"]); given {
		d, targeted = surrogate.replacing(d), true
	}
	// Some caches that read those two still obey private, and sites rely on that.
	d.Private = d.Private || private
	if lines := header["Cdn-Cache-Control"]; len(lines) > 0 {
		if members, valid := targetedMembers(lines); valid {
			d, targeted = ParseDirectives(members).replacing(d), true
		} else {
			d.restrict(ParseDirectives(lines))
		}
	}
	if !targeted && d.MaxAge == Unset && d.SharedMaxAge == Unset && len(header["Expires"]) > 0 {
		_, readable := DateField(header, "Expires", date)
		d.distrust(!readable)
	}
	return d, targeted
}

// replacing returns the directives of a field that outranks another.
func (d Directives) replacing(lower Directives) Directives {
	// Almost any word is a valid field, so one that grants nothing lifts no prohibition.
	if !d.Public && d.MaxAge <= 0 && d.SharedMaxAge <= 0 {
		d.restrict(lower)
	}
	// These describe the content rather than its lifetime.
	d.Groups = append(d.Groups, lower.Groups...)
	d.NoTransform = d.NoTransform || lower.NoTransform
	if len(d.Channels) == 0 {
		d.Channels = lower.Channels
	}
	return d
}

// targetedMembers reads a structured field (RFC 9213), in which the last value of a name counts and parameters do not.
// It returns the members as Cache-Control would have them.
func targetedMembers(lines []string) (members []string, valid bool) {
	dictionary, err := httpsfv.UnmarshalDictionary(lines)
	if err != nil || len(dictionary.Names()) == 0 {
		return nil, false
	}
	for _, name := range dictionary.Names() {
		member, _ := dictionary.Get(name)
		item, _ := member.(httpsfv.Item)
		_, integer := item.Value.(int64)
		switch name {
		case "max-age", "s-maxage", "stale-while-revalidate", "stale-if-error":
			if !integer && (name != "stale-while-revalidate" || item.Value != true) {
				return nil, false
			}
		}
		value, err := httpsfv.Marshal(httpsfv.NewItem(item.Value))
		switch {
		case item.Value == false:
		case item.Value == true, err != nil:
			members = append(members, name)
		default:
			members = append(members, name+"="+value)
		}
	}
	return members, true
}

// surrogateMembers returns the members of Surrogate-Control that are for every surrogate, and those for Corral.
func surrogateMembers(lines []string) (general, own []string) {
	for member := range Members(lines) {
		switch directive, device, addressed := strings.Cut(member, ";"); {
		case !addressed, strings.ContainsAny(device, "=-\""), trim(device) == "private":
			// No device is named so. A semicolon for a comma must not hide a prohibition.
			general = append(general, member)
		case strings.EqualFold(trim(device), SurrogateName):
			own = append(own, trim(directive))
		}
	}
	return general, own
}

// surrogateControl reads the field of the Edge Architecture Specification, if it says anything about caching.
func surrogateControl(lines []string) (d Directives, given bool) {
	if len(lines) == 0 {
		return d, false
	}
	general, own := surrogateMembers(lines)
	for _, members := range [...][]string{own, general} {
		for i, member := range members {
			if strings.HasPrefix(strings.ToLower(member), "max-age=") && !strings.Contains(member, ";") {
				members[i], _, _ = strings.Cut(member, "+") // what follows is a time for which it may be stale
			}
		}
		if d = ParseDirectives(members); d.NoStore || d.NoCache || d.Private || d.MaxAge != Unset || d.SharedMaxAge != Unset {
			return d, true
		}
	}
	return d, false
}

// accelExpires reads nginx's field: seconds, or @ and a Unix time. 0 forbids storing.
func accelExpires(value string, date time.Time) (d Directives, given bool) {
	digits, absolute := strings.CutPrefix(trim(value), "@")
	seconds, readable := position(digits)
	if !readable {
		return d, false
	}
	d = ParseDirectives(nil)
	if d.NoStore = seconds == 0; absolute {
		seconds = max(seconds-date.Unix(), 0)
	}
	d.MaxAge = time.Duration(min(seconds, int64(Forever/time.Second))) * time.Second
	return d, true
}
