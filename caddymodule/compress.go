package caddymodule

import (
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/encode"
	"go.uber.org/zap"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/internal/coding"
	"github.com/corral/corral/internal/rules"
)

var defaultEncoders = []string{"zstd", "gzip"}

func (c *checker) encoders(names []string) {
	for _, name := range names {
		if _, err := caddy.GetModule("http.encoders." + name); err != nil || rules.CodingNamed(name) == 0 {
			c.reject("compress", name, "zstd, gzip, or br if its encoder module is built in")
		}
	}
}

// loadEncoders takes nil for none, and an empty list for the default.
func loadEncoders(ctx caddy.Context, names []string) (encoders []cache.Encoder, err error) {
	if names != nil && len(names) == 0 {
		names = defaultEncoders
	}
	for _, name := range names {
		module, err := ctx.LoadModuleByID("http.encoders."+name, nil)
		encoding, ok := module.(encode.Encoding)
		if !ok {
			return nil, fmt.Errorf("compress: cannot load the encoder %s: %w", name, err)
		}
		encoders = append(encoders, cache.Encoder{Coding: rules.CodingNamed(name), Encode: coding.Pooled(encoding.NewEncoder)})
	}
	return encoders, nil
}

func (h *handler) warnOfPlainBodies(writer string) {
	h.notices.plainBodies.Do(func() {
		h.resolved.route.Log.Warn("a handler before the cache may change bodies, so compress sends them plain", zap.String("writer", writer),
			zap.String("cure", "replace compress by encode before that handler, or move the handler after collapsed_forwarding if it treats all clients alike"))
	})
}
