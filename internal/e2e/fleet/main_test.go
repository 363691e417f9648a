// Package fleet tests nodes that share a cache through Redis.
package fleet

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
