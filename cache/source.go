package cache

// source is where a fetch gets its response. There are six, and some are built on another:
//
//   - originSource runs the handlers after the cache.
//   - streamSource reads what another node fetches, or has left in Redis.
//   - leasedSource is the origin, with a copy for the other nodes.
//   - resumedSource is a second source that takes over a body from a lost one.
//   - fleetSource chooses among those.
//   - sliceSource is one slice from another node, or else the origin.
type source interface {
	// feed gives the sink one judged header and then the body, and returns when that has ended.
	// With an error it returns the status that the error stands for.
	feed(to sink) (code int, err error)
}

// sink takes what a source has. It is the fetch, or a source that stands between the two.
type sink interface {
	// begin reports whether the flight wants the body. The origin writes on regardless, as a lease may want it.
	begin(got *fetched) bool
	write(p []byte) error
}
