// Package memory tests the bounds on memory and on bodies in transit.
package memory

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
