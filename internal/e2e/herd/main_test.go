// Package herd tests many clients on one fetch, with its failures and timeouts.
package herd

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
