package cache

import (
	"hash/maphash"
	"net/http"
	"sync"
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

const (
	predictionLifetime = 2 * time.Minute
	// predictionsPerGeneration bounds the table at twice this many predictions.
	predictionsPerGeneration = 16 << 10
)

var predictorSeed = maphash.MakeSeed()

// topic is what a prediction is about. Kinds of sender are remembered apart, so that one logged-in user's
// private page does not stop the collapsing of everyone else's.
type topic uint8

const (
	guestScope topic = iota
	cookieScope
	credentialScope
	ownScope     // of one personal sender
	guestNoFleet // the response was not for the fleet
	personalNoFleet
	varyFields
	noValidators // a 304 was about another version
	guestRanges  // they are not obtained in slices
	personalRanges
	redirects // with a 301 or 308 that is not stored
	unsteady  // a key or an origin has shown another version of an object in slices
)

// leaderOnly is how a node tells the others that this kind of sender gets a response of its own.
func (t topic) leaderOnly() string {
	return [...]string{guestScope: "guests", cookieScope: "cookies", credentialScope: "credentials"}[t]
}

// scope is how widely the last response for a key could be shared.
type scope uint8

const (
	shareWidely scope = iota
	shareAlike
	shareNever
)

type prediction struct {
	scope   scope
	shared  bool // a response to this kind of sender was for everyone
	ranges  rangeMode
	vary    []string
	expires time.Time
}

// predictionKey holds a hash: a collision costs a wait or a fetch, never a wrong response.
type predictionKey struct {
	hash  uint64
	topic topic
}

// senderKeys are where the predictions for one sender and one cache key are kept. A guest's two are the same.
type senderKeys struct{ kind, own predictionKey }

func keysOf(key store.Key, sender *rules.Request, credential string) senderKeys {
	hash := maphash.Bytes(predictorSeed, key)
	if !sender.Personal {
		return senderKeys{predictionKey{hash, guestScope}, predictionKey{hash, guestScope}}
	}
	keys := senderKeys{predictionKey{hash, cookieScope}, predictionKey{hash ^ maphash.String(predictorSeed, credential+sender.Cookies()), ownScope}}
	if credential != "" {
		keys.kind.topic = credentialScope
	}
	return keys
}

func (k senderKeys) vary() predictionKey { return predictionKey{k.kind.hash, varyFields} }

func (k senderKeys) noValidators() predictionKey { return predictionKey{k.kind.hash, noValidators} }

func (k senderKeys) redirect() predictionKey { return predictionKey{k.own.hash, redirects} }

func (k senderKeys) unsteady() predictionKey { return predictionKey{k.kind.hash, unsteady} }

func (k senderKeys) noFleet() predictionKey {
	if k.kind.topic == guestScope {
		return predictionKey{k.kind.hash, guestNoFleet}
	}
	return predictionKey{k.kind.hash, personalNoFleet}
}

func (k senderKeys) ranges() predictionKey {
	if k.kind.topic == guestScope {
		return predictionKey{k.kind.hash, guestRanges}
	}
	return predictionKey{k.kind.hash, personalRanges}
}

// predictor remembers how recent responses could be shared, so that requests do not wait for one in vain.
type predictor struct {
	mu             sync.RWMutex // guards both generations
	current, older map[predictionKey]prediction
}

// predict returns what is known of the responses to a sender, and their Vary.
func (p *predictor) predict(keys senderKeys, now time.Time) (known prediction, vary []string) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	known = p.getLocked(keys.kind, now)
	if keys.own != keys.kind {
		known.scope = max(known.scope, p.getLocked(keys.own, now).scope)
	}
	return known, p.getLocked(keys.vary(), now).vary
}

func (p *predictor) get(key predictionKey, now time.Time) (found prediction, known bool) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	found = p.getLocked(key, now)
	return found, !found.expires.IsZero()
}

func (p *predictor) getLocked(key predictionKey, now time.Time) prediction {
	found, known := p.current[key]
	if !known {
		found = p.older[key]
	}
	if now.After(found.expires) {
		return prediction{}
	}
	return found
}

func (p *predictor) set(key predictionKey, value prediction, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current == nil || len(p.current) >= predictionsPerGeneration {
		p.older, p.current = p.current, make(map[predictionKey]prediction)
	}
	value.expires = now.Add(predictionLifetime)
	p.current[key] = value
}

func (p *predictor) clear(keys ...predictionKey) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, key := range keys {
		delete(p.current, key)
		delete(p.older, key)
	}
}

func (p *predictor) bytes() int64 {
	const each = 128
	p.mu.RLock()
	defer p.mu.RUnlock()
	return int64(len(p.current)+len(p.older)) * each
}

// record remembers what a response says about the next ones.
func (p *predictor) record(keys senderKeys, got *fetched, now time.Time) {
	if got.unconfirmed && !got.failed {
		p.set(keys.noValidators(), prediction{}, now)
	}
	if got.ranges != inSlices && got.narrowed {
		if !got.aboutOneRange {
			p.set(keys.ranges(), prediction{ranges: got.ranges}, now)
		}
		return
	}
	switch got.Audience {
	case rules.LeaderOnly:
		// A failure, or the answer to one client's conditions, says nothing about the next response.
		if got.Status < http.StatusInternalServerError && !rules.OriginFailure(got.Status) && got.Reason != status.Status {
			p.set(got.concerns, prediction{scope: shareNever}, now)
		}
	case rules.Alike:
		if known, _ := p.get(keys.kind, now); known.scope == shareNever && got.Status < http.StatusMultipleChoices {
			p.set(keys.kind, prediction{scope: shareAlike}, now)
		}
	case rules.Anonymous, rules.Matching:
		p.clear(keys.vary(), keys.kind, keys.own)
		if len(got.Vary) > 0 {
			p.set(keys.vary(), prediction{vary: got.Vary}, now)
		}
		if keys.kind.topic == credentialScope || got.fill.request.Post {
			p.set(keys.kind, prediction{shared: true}, now)
		}
	case rules.Everyone:
	}
}
