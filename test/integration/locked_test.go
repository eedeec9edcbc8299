package integration

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

// withDeadSegments leaves a volume of ten nodes unmounted, with segments that it no
// longer needs on every node. It returns the files, and each node's segments.
func withDeadSegments(t *testing.T) (g guarded, files harness.Tree, segments []map[string][]byte) {
	t.Helper()
	g = newGuarded(t, harness.Options{Plain: true, Memory: true})
	harness.Check(t, harness.WriteRandom(g.At("doomed"), 1, 2<<20))
	g.Remount("--passfile", g.first)
	harness.Check(t, harness.WriteRandom(g.At("large"), 2, 2<<20))
	g.Sh("mkdir old; cp -a nodes/* old; rm mnt/doomed")
	g.Must("compact", g.Config)
	files = harness.Scan(t, g.Mnt)
	g.Unmount()
	live := harness.Size(g.Nodes...)
	g.Sh(`cd old; for f in */*; do [ -e ../nodes/$f ] || cp -a $f ../nodes/$f; done`) // as if it had died before deleting them
	if dead := harness.Size(g.Nodes...) - live; dead < 2<<20 {
		t.Fatalf("only %d bytes are dead", dead)
	}
	for _, node := range g.Nodes {
		segments = append(segments, segmentFiles(t, node))
	}
	return g, files, segments
}

func requireAllSegments(t *testing.T, v *harness.Volume, want []map[string][]byte) {
	t.Helper()
	for id, node := range v.Nodes {
		requireSegments(t, node, want[id])
	}
}

func TestRepairWithoutThePassphraseRebuildsAndDeletesNothing(t *testing.T) {
	t.Parallel()
	g, files, segments := withDeadSegments(t)
	g.Expect(0, "it was not given", "status", g.Config)
	g.DeleteNodes(0, 1, 2)
	if s := g.Status(); s.State != service.Degraded || !s.Locked || s.CanLose != 0 {
		t.Errorf("with three nodes lost: %+v", s)
	}
	g.Expect(0, "Rebuilt", "repair", g.Config)
	requireAllSegments(t, g.Volume, segments)
	rebuildNode(t, g.Volume, 8)

	g.Must("hold", g.Config, "--", "cp", "-a", "nodes", "copy")
	g.Must(append([]string{"recover", "copy.json"}, strings.Fields(g.Sh("ls -rd copy/*"))...)...)
	wantOutput(t, g.Must("get", "copy.json", "file", "-", "--passfile", g.first), "kept\n")
	if s := g.Status(); s.State != service.Healthy || s.CanLose != 3 {
		t.Errorf("after the repairs: %+v", s)
	}
	requireAllSegments(t, g.Volume, segments)

	g.DeleteNodes(3, 4, 5) // the rest cannot do without those that were rebuilt
	harness.Check(t, os.RemoveAll(g.Index))
	g.Mount("--passfile", g.first)
	files.Verify(t, g.Mnt)
	g.AwaitHealth()
	g.CleanScrub()
}

// awaitWatching waits until the watcher has opened the volume so many times.
func awaitWatching(v *harness.Volume, watcher *harness.Process, times int) {
	v.Await("it watches the nodes", func() bool { return strings.Count(watcher.Output(), "watching the nodes") >= times })
}

// loseUnderWatcher deletes a node, and waits for its repair without prompting it.
func loseUnderWatcher(v *harness.Volume, watcher *harness.Process, id int) {
	v.DeleteNodes(id)
	v.Await("the node is rebuilt", func() bool { return strings.Contains(watcher.Output(), fmt.Sprintf("node %d is ok", id)) })
}

func TestWatcherWithoutThePassphraseRepairsAndMakesWay(t *testing.T) {
	t.Parallel()
	g, files, segments := withDeadSegments(t)
	watcher := g.Start("repair", "--watch", g.Config)
	awaitWatching(g.Volume, watcher, 1)
	loseUnderWatcher(g.Volume, watcher, 1)
	g.AwaitHealth()
	requireAllSegments(t, g.Volume, segments)

	// A repair does more with the passphrase, so the watcher must not answer in its stead.
	g.Expect(1, saysWrong, "repair", g.Config, "--passfile", g.second)
	awaitWatching(g.Volume, watcher, 2)
	before := harness.Size(g.Nodes...)
	g.Must("compact", g.Config, "--passfile", g.first)
	if freed := before - harness.Size(g.Nodes...); freed < 2<<20 {
		t.Errorf("with the passphrase, %d bytes were freed", freed)
	}
	awaitWatching(g.Volume, watcher, 3)
	g.Mount("--passfile", g.first)
	files.Verify(t, g.Mnt)
	watcher.Signal(syscall.SIGTERM)
	if watcher.Wait() != 0 {
		t.Errorf("the watcher ended with exit %d", watcher.Wait())
	}
}

func TestWatcherGoesOnOnceItsPassphraseIsOutOfDate(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, fourNodes)
	watcher := g.Start("repair", "--watch", g.Config, "--passfile", g.first)
	g.Await("it waits for the mount", func() bool { return strings.Contains(watcher.Output(), "waiting to take over") })
	g.Must("passphrase", g.Config, "--passfile", g.first, "--new-passfile", g.second)
	g.Unmount()
	g.Await("it has tried its passphrase", func() bool { return strings.Contains(watcher.Output(), saysWrong) })
	awaitWatching(g.Volume, watcher, 1)
	loseUnderWatcher(g.Volume, watcher, 1)
}
