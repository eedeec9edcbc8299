package integration

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

// addTreeAndCheckLarge adds a tree beside the file "large", which must hold the
// bytes of seed 1, and returns all that the mount then has.
func addTreeAndCheckLarge(t *testing.T, v *harness.Volume, files int, size int64) harness.Tree {
	t.Helper()
	harness.Fill(t, v.At("tree"), 1, files)
	want := harness.Scan(t, v.Mnt)
	digest, err := harness.Digest(io.LimitReader(harness.Random(1), size))
	harness.Check(t, err)
	if !strings.HasSuffix(want["large"], fmt.Sprintf("size %d digest %x", size, digest)) {
		t.Fatalf("the file differs from what was written: %s", want["large"])
	}
	return want
}

func TestTreeAndGibibyteComeBack(t *testing.T) {
	t.Parallel()
	harness.InEachFormat(t, harness.Options{Plain: true}, testTreeAndLargeFileComeBack)
}

func testTreeAndLargeFileComeBack(t *testing.T, o harness.Options) {
	size := int64(1 << 30)
	if o.Format != harness.Formats()[0] { // once is enough for so much
		size /= 8
	}
	v := harness.New(t, o)
	harness.Check(t, harness.WriteRandom(v.At("large"), 1, size))
	if ratio := float64(harness.Size(v.Nodes...)) / float64(size); ratio > 2.6 {
		t.Errorf("the nodes hold %.3f times the file's size", ratio)
	}
	want := addTreeAndCheckLarge(t, v, 400, size)

	v.Remount()
	want.Verify(t, v.Mnt)

	v.Unmount()
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount()
	want.Verify(t, v.Mnt)

	v.Unmount()
	v.DeleteNodes(0, 1, 2)
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount()
	want.Verify(t, v.Mnt)
}

func TestDeletedNodeComesBackUnasked(t *testing.T) {
	t.Parallel()
	harness.InEachFormat(t, harness.Options{}, testDeletedNodeComesBackUnasked)
}

func testDeletedNodeComesBackUnasked(t *testing.T, o harness.Options) {
	v := harness.New(t, o)
	harness.Fill(t, v.At("before"), 2, 60)

	var stop atomic.Bool
	var written atomic.Uint64
	failed := make(chan error)
	go func() {
		var err error
		for err == nil && !stop.Load() {
			n := written.Add(1)
			err = harness.WriteRandom(v.At(fmt.Sprint("during", n%20)), n, 300_000)
		}
		failed <- err
	}()
	v.Await("the writer is at work", func() bool { return written.Load() > 3 })
	v.DeleteNodes(1)
	// Asking for the status would prompt a look at the nodes.
	v.Await("the node is rebuilt", func() bool { return strings.Contains(v.Server().Output(), "node 1 is ok") })
	stop.Store(true)
	harness.Check(t, <-failed)
	v.AwaitHealth()
	want := harness.Scan(t, v.Mnt)

	v.Unmount()
	v.DeleteNodes(0, 2, 3) // the rest of its group cannot do without it
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount("-o", "ro")
	want.Verify(t, v.Mnt)
}

// segmentFiles returns the contents of a node's segment files, by name.
func segmentFiles(t *testing.T, node string) map[string][]byte {
	t.Helper()
	entries, err := os.ReadDir(node)
	harness.Check(t, err)
	files := map[string][]byte{}
	for _, e := range entries {
		if _, ok := format.ParseSegmentName(e.Name()); ok {
			files[e.Name()], err = os.ReadFile(filepath.Join(node, e.Name()))
			harness.Check(t, err)
		}
	}
	return files
}

func TestOneGroupRebuildsItsNode(t *testing.T) {
	t.Parallel()
	harness.InEachFormat(t, harness.Options{}, testOneGroupRebuildsItsNode)
}

func testOneGroupRebuildsItsNode(t *testing.T, o harness.Options) {
	v := harness.New(t, o)
	harness.Fill(t, v.At("tree"), 3, 60)
	harness.Check(t, harness.WriteRandom(v.At("large"), 3, 20<<20))
	v.Unmount()
	v.DeleteNodes(5, 6, 7, 8, 9)

	limits, mean := []float64{2.1, 2.1, 2.1, 3.1, 3.1}, 0.0
	if o.Format > 1 { // so few frames do not share the roles evenly, so just the mean is sure
		limits = slices.Repeat([]float64{3.1}, 5)
	}
	for id, limit := range limits {
		want := segmentFiles(t, v.Nodes[id])
		v.DeleteNodes(id)
		r, code := harness.JSON[service.RepairResult](v, "repair", v.Config, "--node", fmt.Sprint(id))
		if code != 0 || r.WrittenBytes == 0 || float64(r.ReadBytes) > limit*float64(r.WrittenBytes) || slices.Max(r.Helpers) > 4 {
			t.Errorf("node %d: exit %d, %+v", id, code, r)
		}
		mean += float64(r.ReadBytes) / float64(r.WrittenBytes) / 5
		got := segmentFiles(t, v.Nodes[id])
		for name, data := range want {
			if !bytes.Equal(got[name], data) {
				t.Errorf("node %d: %s differs", id, name)
			}
		}
		if len(got) != len(want) {
			t.Errorf("node %d has %d segments, and had %d", id, len(got), len(want))
		}
	}
	if mean > 2.5 {
		t.Errorf("a rebuild reads %.3f times the node on average", mean)
	}
}

// The background mount and the whole job, through the shell, for both kinds of user.
func TestMainJobFromTheShell(t *testing.T) {
	t.Parallel()
	for name, ordinary := range map[string]bool{"root": false, "ordinary": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.Prepare(t, harness.Options{Ordinary: ordinary})
			harness.Fill(t, v.Path("source"), 4, 30)
			harness.Check(t, harness.ChownAll(v.Path("source"), harness.Nobody))
			v.Sh(`
				lrcfs init vol.json nodes/{0..9}
				lrcfs mount vol.json mnt
				trap 'lrcfs unmount mnt' EXIT
				cp -a source mnt/
				sync mnt
				rm -rf nodes/7
				if lrcfs status vol.json; then exit 1; fi
				lrcfs status vol.json --wait 2m
				lrcfs unmount mnt
				test -z "$(ls -A mnt)"
				rm -rf nodes/5 nodes/6
				lrcfs repair vol.json
				lrcfs mount vol.json mnt
				diff -r --no-dereference source mnt/source`)
		})
	}
}
