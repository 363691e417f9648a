// Package ranges tests ranges, slices and conditional requests.
package ranges

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
