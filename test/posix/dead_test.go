package posix

import (
	"testing"

	"github.com/lrcfs/lrcfs/test/harness"
)

func TestUnmountClearsADeadMount(t *testing.T) {
	t.Parallel()
	for name, ordinary := range map[string]bool{"root": false, "ordinary": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.New(t, harness.Options{Plain: true, Memory: true, Ordinary: ordinary})
			v.Kill()
			v.Must("unmount", v.Mnt)
			v.Expect(1, "no lrcfs volume is mounted", "unmount", v.Mnt)
		})
	}
}
