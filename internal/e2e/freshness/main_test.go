// Package freshness tests how long a response is reused, and how it is refreshed.
package freshness

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
