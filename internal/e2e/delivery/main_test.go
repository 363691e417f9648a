// Package delivery tests how a body reaches its client: ESI, compression, sendfile and other handlers.
package delivery

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
