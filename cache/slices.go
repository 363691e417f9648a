package cache

import (
	"hash/maphash"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/slice"
	"github.com/corral/corral/internal/store"
)

// An object in slices has a head, which is stored where the whole object would be, and alone says whether that is fresh.

// slicesOf returns the version of an object that a head stands for.
func slicesOf(head *store.Object, unit int64) slice.Object {
	return versionOf(head, rules.WholeSize(head.Header.Get("Content-Range")), unit)
}

func versionOf(o *store.Object, size, unit int64) slice.Object {
	version := rules.Version(o.Header.Validators(), o.Header.Get("Content-Encoding"), size, time.Now())
	return slice.Object{Key: o.Key(), Version: version, Size: size, Unit: unit, ForGuests: o.Terms.ForGuests()}
}

// findSlice returns the stored slice that holds an offset, if everyone who may have the head may have it.
func (c *Cache) findSlice(object *slice.Object, offset int64) *store.Object {
	o := c.store.Find(store.Key(object.Key+object.Name(offset)), time.Now())
	if o == nil || o.Terms.ForGuests() && !object.ForGuests {
		return nil
	}
	return o
}

// unsteadyOrigin is where the predictor keeps that an origin has shown two validators for one size.
func unsteadyOrigin(route *Route, t *target) predictionKey {
	origin := originOf(route, t)
	return predictionKey{maphash.String(predictorSeed, origin.Route+"\x00"+origin.Host), unsteady}
}

// noteVersion remembers where a later request may well meet another version than that of the stored slices.
func (f *fill) noteVersion(head *store.Object, got *fetched, now time.Time) {
	stored := slicesOf(head, f.route.Slice)
	if got.slices.Version == "" || got.slices.Key != stored.Key || got.slices.SameBytes(&stored) {
		return
	}
	if got.slices.Size != stored.Size {
		f.cache.predictor.set(f.sender.unsteady(), prediction{}, now)
		return
	}
	f.cache.predictor.set(unsteadyOrigin(f.route, &f.target), prediction{}, now)
	if _, logged := f.cache.unsteadyRoutes.LoadOrStore(f.route.ID, true); !logged {
		f.route.Log.Warn("a file has two validators for one size, so a range that is only partly stored is fetched again in full; "+
			"if the origin has several servers, give a file the same ETag and Last-Modified on each", zap.String("url", f.request.URL))
	}
}
