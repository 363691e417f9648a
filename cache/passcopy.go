package cache

import (
	"net/http"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// passCopy keeps a copy of a passed request's response, should that turn out to be storable. It is for keys whose
// responses are not expected to be shared, so that nobody waits for one in vain.
type passCopy struct {
	fill
	header http.Header // the origin's alone: the client's holds values made for that client
	got    *fetched    // nil until the header is written
	body   *collapse.Body

	mayBeDecoded bool // reverse_proxy asks for gzip on its own, and decodes it
}

func newPassCopy(q *request) *passCopy {
	c := &passCopy{header: make(http.Header), mayBeDecoded: q.getsGzipDecoded()}
	c.ownCodings = true
	c.open(q, q.miss.senderKeys, nil)
	return c
}

// begin judges the response.
func (c *passCopy) begin(code int) *fetched {
	c.got = c.judge(code, c.header)
	c.reportToOutages(c.got, c.header)
	c.accept(c.got)
	if c.mayBeDecoded && c.got.length < 0 {
		// Decoding drops the length and keeps the ETag, so a download of the gzip bytes would resume with others.
		c.got.refuseStoring(status.None)
	}
	if c.got.Store {
		c.body = c.newBody(c.got)
	}
	return c.got
}

func (c *passCopy) write(p []byte) {
	if c.body == nil {
		return
	}
	if _, err := c.body.Write(p); err != nil || !c.fits(c.body) {
		c.dropBody()
	}
}

// finish stores the response if it is whole, and has no trailer.
func (c *passCopy) finish() {
	if c.body != nil && rules.Trailers(c.header) == nil && c.body.Complete() == nil {
		c.commit(c.got, c.body)
	}
}

func (c *passCopy) dropBody() {
	if c.body != nil {
		c.body.Release()
		c.body = nil
	}
}

func (c *passCopy) close() {
	c.dropBody()
	c.ticket.Abort()
}
