package slice

import (
	"slices"
	"sync"
)

// Runs holds the runs that newcomers may join. The zero value is ready for use.
type Runs struct {
	mu       sync.Mutex // guards byObject
	byObject map[Object][]*Run
}

// Add lists a run until Remove.
func (l *Runs) Add(r *Run) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byObject == nil {
		l.byObject = map[Object][]*Run{}
	}
	l.byObject[r.Object] = append(l.byObject[r.Object], r)
}

// Remove does nothing for a run that is not listed.
func (l *Runs) Remove(r *Run) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if rest := slices.DeleteFunc(slices.Clone(l.byObject[r.Object]), func(listed *Run) bool { return listed == r }); len(rest) > 0 {
		l.byObject[r.Object] = rest
	} else {
		delete(l.byObject, r.Object)
	}
}

// Reach reports whether Join would find a run.
func (l *Runs) Reach(object *Object, offset int64) bool {
	return slices.ContainsFunc(l.of(object), func(r *Run) bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return r.offers(offset)
	})
}

func (l *Runs) of(object *Object) []*Run {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.byObject[*object]
}

// Join opens a reader on a run that has an offset of the object, or soon will. It returns nil without one.
func (l *Runs) Join(object *Object, offset int64) (*Run, *Reader) {
	// The newest is the least likely to have been given up by its origin.
	for _, r := range slices.Backward(l.of(object)) {
		if reader := r.Open(offset); reader != nil {
			return r, reader
		}
	}
	return nil, nil
}
