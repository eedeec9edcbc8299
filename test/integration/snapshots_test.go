package integration

import (
	"os"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

func snapshotsByName(v *harness.Volume) map[string]int64 {
	list, _ := harness.JSON[service.SnapshotList](v, "snapshot", "list", v.Config)
	frees := map[string]int64{}
	for _, s := range list.Snapshots {
		frees[s.Name] = s.ExclusiveBytes
	}
	return frees
}

func TestSnapshotsSurviveCompactionAndLoss(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quickChange)
	harness.Fill(t, v.At("tree"), 5, 20)
	first := harness.Scan(t, v.Mnt)
	v.Sh("sync mnt")
	stored := harness.Size(v.Nodes...)
	v.Must("snapshot", "create", v.Config, "first")
	if grown := harness.Size(v.Nodes...) - stored; grown > 100_000 {
		t.Errorf("a snapshot added %d bytes", grown)
	}
	v.Sh(`cd mnt/tree; find . -type f -exec truncate -s 1000 {} + -exec chmod 400 {} +; echo more >> "file 0"; mv "file 0" ..`)
	second := harness.Scan(t, v.Mnt)
	v.Must("snapshot", "create", v.Config, "second")
	v.Kill() // nothing was synced but by the snapshot
	v.Mount()

	if seen := v.Sh("rm -rf mnt/* && ls -A mnt && find mnt -mindepth 1 && ! touch mnt/.snapshots/first/new"); seen != "" {
		t.Errorf("the root lists %q", seen)
	}
	v.Must("compact", v.Config)
	v.Unmount()
	v.DeleteNodes(0, 1, 2)
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount()
	first.Verify(t, v.At(".snapshots", "first"))
	second.Verify(t, v.At(".snapshots", "second"))
}

func TestSnapshotListTellsWhatDeletingFrees(t *testing.T) {
	t.Parallel()
	const own, shared, cost = 1 << 20, 2 << 20, 2.5
	v := harness.New(t, quickChange)
	harness.Check(t, harness.WriteRandom(v.At("own"), 1, own))
	harness.Check(t, harness.WriteRandom(v.At("shared"), 2, shared))
	v.Must("snapshot", "create", v.Config, "a")
	v.Sh("rm mnt/own")
	v.Must("snapshot", "create", v.Config, "b")
	v.Sh("rm mnt/shared")
	v.Unmount()
	if frees := snapshotsByName(v); frees["a"] != own || frees["b"] != 0 {
		t.Fatalf("list: %v", frees)
	}
	v.Must("compact", v.Config)
	before := harness.Size(v.Nodes...)
	v.Must("snapshot", "delete", v.Config, "a")
	if frees := snapshotsByName(v); len(frees) != 1 || frees["b"] != shared {
		t.Fatalf("list: %v", frees)
	}
	v.Must("compact", v.Config)
	if freed := float64(before - harness.Size(v.Nodes...)); freed < 0.9*cost*own || freed > 1.1*cost*own {
		t.Errorf("deleting freed %.0f bytes on the nodes", freed)
	}

	v.Must("snapshot", "delete", v.Config, "b")
	v.Mount()
	v.Await("the space is freed unasked", func() bool { return harness.Size(v.Nodes...) < own })
}

func TestSnapshotNames(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 3, Plain: true, Memory: true})
	for _, name := range []string{"", ".", "..", "a/b", strings.Repeat("n", 256)} {
		v.Expect(2, "1 to 255 bytes", "snapshot", "create", v.Config, name)
	}
	const hostile = "\x1b[2J\n\xff"
	for _, name := range []string{hostile, strings.Repeat("n", 255), "-é"} {
		v.Must("snapshot", "create", v.Config, "--", name)
		_, err := os.Stat(v.At(".snapshots", name))
		harness.Check(t, err)
	}
	said := []harness.Result{
		v.Expect(1, "exists already", "snapshot", "create", v.Config, hostile),
		v.Expect(0, `\x1b[2J\n\xff`, "snapshot", "list", v.Config),
		v.Expect(0, `\u001b[2J\n\\xff`, "snapshot", "list", "--json", v.Config),
		v.Expect(0, "", "snapshot", "delete", v.Config, hostile),
		v.Expect(1, "no such snapshot", "snapshot", "delete", v.Config, hostile),
	}
	for _, r := range said {
		if text := r.Stdout + r.Stderr; strings.IndexByte(text, 0x1b) >= 0 || strings.IndexByte(text, 0xff) >= 0 {
			t.Errorf("not escaped: %q", text)
		}
	}
	v.Remount("-o", "ro")
	v.Expect(1, "reading only", "snapshot", "create", v.Config, "late")
	v.Expect(1, "reading only", "snapshot", "delete", v.Config, "--", "-é")
	if frees := snapshotsByName(v); len(frees) != 2 {
		t.Errorf("list: %v", frees)
	}
}
