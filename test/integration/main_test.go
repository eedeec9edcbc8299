// Package integration tests the built program on real mounts, as a user would.
package integration

import (
	"testing"

	"github.com/lrcfs/lrcfs/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
