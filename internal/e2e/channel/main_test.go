// Package channel tests cache channels, as subscriber and as publisher.
package channel

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
