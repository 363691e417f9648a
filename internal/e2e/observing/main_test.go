// Package observing tests collapsed_forwarding observe.
package observing

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
