// Package differential tests random sites with the cache against the same sites without it.
package differential

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
