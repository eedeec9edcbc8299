package fs

import (
	"maps"
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
)

func TestPosix(t *testing.T) {
	tests := maps.Clone(posixtest.All)
	// This one wants two record locks of one process to conflict, which they must
	// not and on ext4 do not. TestLocks checks the right behaviour.
	delete(tests, "FcntlFlockLocksFile")

	m := newMount(t)
	for _, name := range slices.Sorted(maps.Keys(tests)) {
		m.mkdir(name, 0o755)
		t.Run(name, func(t *testing.T) {
			defer func() {
				if t.Skipped() {
					t.Error("the test skipped itself, so a feature is missing")
				}
			}()
			tests[name](t, m.path(name))
		})
	}
}
