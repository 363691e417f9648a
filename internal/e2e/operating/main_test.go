// Package operating tests config, reloads, other plugins, commands, metrics and the examples in the docs.
package operating

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
