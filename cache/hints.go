package cache

import (
	"sync"
	"time"

	"github.com/corral/corral/internal/rules"
)

const (
	hintLifetime = 2 * time.Minute
	// hintsPerGeneration bounds the table at twice this many hints.
	hintsPerGeneration = 16 << 10
)

// topic is what a hint is about. Kinds of sender are remembered apart, so that one logged-in user's
// private page does not stop the collapsing of everyone else's.
type topic uint8

const (
	anonymousSharing topic = iota
	cookieSharing
	credentialSharing
	ownSharing        // of one personal sender
	anonymousUnshared // the reply was not for the fleet
	personalUnshared
	varyFields
)

// sharing is how the last reply for a key could be shared.
type sharing uint8

const (
	shareWidely sharing = iota
	shareAlike
	shareNever
)

type hint struct {
	sharing sharing
	shared  bool // a reply to this kind of sender was for everyone
	vary    []string
	expires time.Time
}

// hintKey holds a hash: a collision costs a wait or a fetch, never a wrong reply.
type hintKey struct {
	hash  uint64
	topic topic
}

// hints remembers what recent replies taught about their keys.
type hints struct {
	mu             sync.RWMutex // guards both generations
	current, older map[hintKey]hint
}

func (h *hints) get(key hintKey, now time.Time) (hint, bool) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	found, known := h.current[key]
	if !known {
		found = h.older[key]
	}
	if now.After(found.expires) {
		return hint{}, false
	}
	return found, true
}

func (h *hints) set(key hintKey, value hint, now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.current == nil || len(h.current) >= hintsPerGeneration {
		h.older, h.current = h.current, make(map[hintKey]hint)
	}
	value.expires = now.Add(hintLifetime)
	h.current[key] = value
}

func (h *hints) clear(keys ...hintKey) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, key := range keys {
		delete(h.current, key)
		delete(h.older, key)
	}
}

// senderHints are the keys under which a sender's hints for one cache key are kept.
type senderHints struct{ kind, own hintKey }

func (c *Cache) hintsOf(hash uint64, r *rules.Request, credential string) senderHints {
	if !r.Personal {
		return senderHints{kind: hintKey{hash, anonymousSharing}, own: hintKey{hash, anonymousSharing}}
	}
	keys := senderHints{kind: hintKey{hash, cookieSharing}, own: hintKey{hash ^ c.store.hash(credential+r.Cookies()), ownSharing}}
	if credential != "" {
		keys.kind.topic = credentialSharing
	}
	return keys
}

// about returns what is known of the replies to a sender.
func (h *hints) about(keys senderHints, now time.Time) hint {
	known, _ := h.get(keys.kind, now)
	if keys.own != keys.kind {
		own, _ := h.get(keys.own, now)
		known.sharing = max(known.sharing, own.sharing)
	}
	return known
}
