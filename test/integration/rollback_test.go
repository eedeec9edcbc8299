package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/test/harness"
)

// rollbackUnplug takes nodes away as an unmounted disk would, until the
// returned function is called.
func rollbackUnplug(t *testing.T, v *harness.Volume, nodes ...int) (plug func()) {
	t.Helper()
	var covers []func()
	for _, i := range nodes {
		covers = append(covers, harness.Tmpfs(t, v.Nodes[i], 0))
	}
	return func() {
		for _, uncover := range covers {
			uncover()
		}
	}
}

func rollbackSaid(t *testing.T, output string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		var found bool
		_, output, found = strings.Cut(output, phrase)
		if !found {
			t.Fatalf("%q is missing, or out of order", phrase)
		}
	}
}

func TestSalvageAndThenAcceptRollback(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{})
	harness.Fill(t, v.At("before"), 4, 20)
	before := harness.Scan(t, v.Mnt)
	v.Unmount()

	plug := rollbackUnplug(t, v, 0, 1, 2)
	v.Mount()
	harness.Check(t, harness.WriteRandom(v.At("during"), 4, 1000))
	v.Must("compact", v.Config)
	v.Unmount()
	plug()
	v.DeleteNodes(3)
	nodes := harness.Scan(t, v.Path("nodes"))

	err := v.TryMount()
	if err == nil {
		t.Fatal("the mount went back to an older state unasked")
	}
	rollbackSaid(t, err.Error(), "exit 1", "node 3", "--salvage", "--accept-rollback", "every change after 20", "is given up")
	v.Mount("--salvage")
	before.Verify(t, v.Mnt)
	if err := os.Mkdir(v.At("new"), 0o755); err == nil {
		t.Error("a salvaged volume can be written")
	}
	v.Unmount()
	nodes.Verify(t, v.Path("nodes"))

	v.Mount("--accept-rollback")
	rollbackSaid(t, v.Server().Output(), "every change after 20", "is given up", `"mounted"`)
	before.Verify(t, v.Mnt)
	harness.Check(t, harness.WriteRandom(v.At("after"), 5, 1000))
	after := harness.Scan(t, v.Mnt)
	v.AwaitHealth()
	v.Remount()
	after.Verify(t, v.Mnt)
	v.CleanScrub()
}

func TestSalvageOfAnEarlierState(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 3})
	harness.Check(t, harness.WriteRandom(v.At("file"), 1, 1000))
	earlier, then := harness.Scan(t, v.Mnt), time.Now().Format(time.RFC3339Nano)
	harness.Check(t, harness.WriteRandom(v.At("file"), 2, 2000))
	v.Unmount()

	v.Expect(2, "--salvage", "mount", v.Config, v.Mnt, "--before", then)
	v.Expect(1, "no earlier state", "mount", "-f", v.Config, v.Mnt, "--salvage", "--before", "2001-01-01T00:00:00Z")
	v.Mount("--salvage", "--before", then)
	earlier.Verify(t, v.Mnt)
}

func TestForgerIsIgnoredAndNamedByMountAndRecover(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{})
	want := harness.Fill(t, v.Mnt, 5, 5)
	v.Unmount()
	own, err := os.ReadFile(filepath.Join(v.Nodes[6], format.IdentityName))
	harness.Check(t, err)
	for name, content := range ledgertest.Forge(t, own, false) {
		harness.Check(t, os.WriteFile(filepath.Join(v.Nodes[6], name), content, 0o644))
	}

	harness.Check(t, os.Remove(v.Config))
	harness.Check(t, os.RemoveAll(v.Index))
	r := v.Expect(0, "forged", append([]string{"recover", v.Config, v.Nodes[6]}, append(v.Nodes[:6:6], v.Nodes[7:]...)...)...)
	rollbackSaid(t, r.Stderr, "node 6", "forged")
	v.Mount()
	rollbackSaid(t, v.Server().Output(), `"node":6`, "forged")
	want.Verify(t, v.Mnt)
}
