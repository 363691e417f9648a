// Package delivery tests how a body reaches its client: ESI, compression, batched writes and sendfile.
package delivery

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
