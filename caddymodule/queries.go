package caddymodule

import (
	"net/http"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/corral/corral/internal/rules"
)

const methodQuery = "QUERY"

type queriesConfig struct {
	// POST, QUERY or both. Required.
	Methods []string `json:"methods"`
	// The largest body that is cached by. A request with a larger one passes through. Default: 64KiB.
	MaxBody size `json:"max_body,omitempty"`
}

func (q *queriesConfig) resolve(c *checker) rules.Queries {
	if q == nil {
		return rules.Queries{}
	}
	const accepted = "POST, QUERY or both"
	if len(q.Methods) == 0 {
		c.reject("cache_methods", "", accepted)
	}
	for _, method := range q.Methods {
		if method != http.MethodPost && method != methodQuery {
			c.reject("cache_methods", method, accepted)
		}
	}
	return rules.Queries{Methods: q.Methods, MaxBody: c.size("max_body", q.MaxBody, 1, 64<<10)}
}

func (q *queriesConfig) parse(d *caddyfile.Dispenser, check func() error) error {
	q.Methods = d.RemainingArgs()
	if err := check(); err != nil {
		return d.WrapErr(err)
	}
	return grammar{"max_body": one("<size>", &q.MaxBody)}.parseBlock(d, check)
}
