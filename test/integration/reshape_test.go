package integration

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/test/harness"
)

const (
	// enoughToStall is well over one frame under any of the layouts here.
	enoughToStall = 6 << 20
	pairedFour    = `"code": {"local": "paired", "group_data": 2, "group_parity": 2, "dimension": 2, "exposed_nodes": 1}`
)

var quickChange = harness.Options{Plain: true, Memory: true}

func TestReshapeThroughKillAndLoss(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		from, to  int
		keys      []string
		lost      int   // part of the way
		tolerated []int // at the end
		unasked   bool  // the mount ends it, with no second command
		format    int
	}{
		{format: 1, from: 5, to: 10, lost: 1, tolerated: []int{0, 2, 3}},
		{format: 2, from: 5, to: 10, lost: 1, tolerated: []int{0, 2, 3}},
		{format: 2, from: 10, to: 12, lost: 11, tolerated: []int{6, 7, 8}, unasked: true},
		{format: 2, from: 10, to: 4, keys: []string{pairedFour}, lost: 2, tolerated: []int{0, 1}},
	} {
		t.Run(fmt.Sprint(tc.from, " to ", tc.to, " in format ", tc.format), func(t *testing.T) {
			t.Parallel()
			c := newChanging(t, harness.Options{Nodes: tc.from, Format: tc.format, Plain: true, Memory: true}, enoughToStall)
			nodes := numberedNodes(c.Volume, 0, tc.to)
			leaving := numberedNodes(c.Volume, tc.to, tc.from)
			for _, node := range leaving {
				harness.Check(t, os.WriteFile(filepath.Join(node, "notes"), nil, 0o644))
			}
			c.WriteConfig(c.next, nodes, tc.keys...)
			w := &checkingWriter{c: c}

			stop, await := w.start(), c.stallPartWay(nodes[0])
			command := c.Start("reshape", c.Config, c.next)
			await()
			command.Signal(syscall.SIGKILL) // or it would go on by itself
			command.Wait()
			c.Kill()
			_ = stop() // its mount has died
			for _, node := range leaving {
				if _, err := os.Stat(filepath.Join(node, format.IdentityName)); err != nil || len(segmentSizesOn(node)) < 3 {
					t.Fatalf("%s was emptied early: %v", node, err)
				}
			}

			await = c.stallPartWay(nodes[0])
			c.Mount()
			w.verify()
			stop = w.start()
			await()
			c.Nodes = nodes
			c.DeleteNodes(tc.lost)
			c.release()
			if tc.unasked {
				c.Await("the mount ends the reshape", func() bool { return !c.pending() })
			} else {
				c.Must("reshape", c.Config, c.next)
			}
			harness.Check(t, stop())

			c.arrived(nodes)
			requireFormat(t, c.Volume, tc.format)
			for _, node := range leaving {
				requireOnlyNames(t, node, "notes")
			}
			c.CleanScrub()
			c.survives(tc.tolerated...)
			w.verify()
		})
	}
}

// The one reshape whose server has the race detector, if the tests do.
func TestReshapeUnderWriterAndOnlookers(t *testing.T) {
	t.Parallel()
	c := newChanging(t, harness.Options{Nodes: 4, Memory: true}, 1<<20)
	nodes := numberedNodes(c.Volume, 2, 7)
	c.WriteConfig(c.next, nodes)
	w := &checkingWriter{c: c}
	stop := w.start()
	commands := []*harness.Process{
		c.Start("reshape", c.Config, c.next), c.Start("reshape", c.Config, c.next), c.Start("reshape", "-n", c.Config, c.next),
		c.Start("snapshot", "create", c.Config, "during"), c.Start("snapshot", "list", c.Config), c.Start("compact", c.Config),
	}
	for _, command := range commands {
		if command.Wait() != 0 {
			t.Fatal(command.Output())
		}
	}
	harness.Check(t, stop())
	c.arrived(nodes)
	c.survives(3, 4)
	w.verify()
	c.kept.Verify(t, c.At(".snapshots", "during", "kept"))
}

func TestUnmountedReshapeIsResumed(t *testing.T) {
	t.Parallel()
	c := newChanging(t, quickChange, enoughToStall)
	c.Unmount()
	nodes := numberedNodes(c.Volume, 7, 12)
	c.WriteConfig(c.next, nodes)
	c.WriteConfig(c.Config+".reshape", numberedNodes(c.Volume, 20, 24)) // left by one that never began
	await := c.stallPartWay(nodes[0])
	command := c.Start("reshape", c.Config, c.next)
	await()
	command.Signal(syscall.SIGKILL)
	command.Wait()
	c.release()

	c.WriteConfig(c.Path("other.json"), numberedNodes(c.Volume, 0, 4))
	c.Expect(1, "has not ended", "reshape", c.Config, c.Path("other.json"))
	c.Expect(0, "has begun before", "reshape", c.Config, c.next)
	c.arrived(nodes)
	c.Expect(0, "that shape already", "reshape", c.Config, c.next)
	if text := c.Sh("cat vol.json"); !strings.Contains(text, `"entropy"`) {
		t.Errorf("the source of randomness was dropped:\n%s", text)
	}
	c.Mount()
	c.survives(0, 4)
}

func TestReshapeWaitsForANodeThatStays(t *testing.T) {
	t.Parallel()
	c := newChanging(t, quickChange, enoughToStall)
	nodes := numberedNodes(c.Volume, 0, 5)
	c.WriteConfig(c.next, nodes)
	await := c.stallPartWay(nodes[0])
	command := c.Start("reshape", c.Config, c.next)
	await()
	bringBack := setAside(t, nodes[3])
	c.Expect(1, "offline", "status", c.Config) // so the mount has noticed
	c.release()
	if code := command.Wait(); code != 1 || !strings.Contains(command.Output(), nodes[3]) {
		t.Fatalf("exit %d: %s", code, command.Output())
	}
	for _, node := range c.Nodes[5:] {
		if len(segmentSizesOn(node)) < 3 {
			t.Fatalf("%s was emptied before the new copy was whole", node)
		}
	}
	c.Remount()
	c.verify()
	bringBack()
	c.Await("the mount ends the reshape", func() bool { return !c.pending() })
	c.arrived(nodes)
	c.survives(0, 1)
}

func TestOldNodesNeverMountAgain(t *testing.T) {
	t.Parallel()
	c := newChanging(t, quickChange, enoughToStall)
	nodes := []string{c.Path("new", "0"), c.Path("new", "1"), c.Path("new", "2"), c.Path("new", "3")}
	c.WriteConfig(c.next, nodes)
	await := c.stallPartWay(nodes[0])
	command := c.Start("reshape", c.Config, c.next)
	await()
	// The most that a crash can leave: the old nodes whole, and both files.
	c.Sh("mkdir crash && cp -a nodes vol.json vol.json.reshape crash")
	c.release()
	if command.Wait() != 0 {
		t.Fatal(command.Output())
	}
	harness.Check(t, harness.WriteRandom(c.At("later"), 3, 1000))
	want := harness.Scan(t, c.Mnt)
	c.Unmount()

	c.Sh("rm -r index nodes && cp -a crash/nodes crash/vol.json .")
	for _, flags := range [][]string{nil, {"--accept-rollback"}} {
		if err := c.TryMount(flags...); err == nil || !strings.Contains(err.Error(), "node 10") {
			t.Fatalf("the old nodes alone, with %q: %v", flags, err)
		}
	}
	c.Expect(1, "node 10", append([]string{"recover", c.Path("old.json")}, c.Nodes...)...)
	c.Sh("diff -r nodes crash/nodes")

	c.Sh("cp crash/vol.json.reshape .")
	c.Expect(0, "Done", "reshape", c.Config, c.next)
	for _, node := range c.Nodes {
		requireOnlyNames(t, node)
	}
	c.arrived(nodes)
	c.Mount()
	want.Verify(t, c.Mnt)
}

func TestMountUpdatesTheConfigurationAfterReshape(t *testing.T) {
	t.Parallel()
	c := newChanging(t, quickChange, 1000)
	nodes := numberedNodes(c.Volume, 10, 14)
	c.WriteConfig(c.next, nodes)
	harness.Check(t, unix.Mount(c.Config, c.Config, "", unix.MS_BIND, "")) // so that it cannot be replaced
	c.Expect(1, "the configuration could not be updated", "reshape", c.Config, c.next)
	c.Kill()
	harness.Check(t, unix.Unmount(c.Config, 0))
	c.Mount()
	c.Await("the mount ends the reshape", func() bool { return !c.pending() })
	c.arrived(nodes)
	c.survives(2)
}

func TestRecoverHalfWayThroughReshape(t *testing.T) {
	t.Parallel()
	c := newChanging(t, quickChange, enoughToStall)
	nodes := numberedNodes(c.Volume, 8, 13)
	c.WriteConfig(c.next, nodes)
	await := c.stallPartWay(nodes[0])
	command := c.Start("reshape", c.Config, c.next)
	await()
	command.Signal(syscall.SIGKILL)
	command.Wait()
	c.Kill()
	c.release()

	c.Sh("rm -r vol.json vol.json.reshape index nodes/3")
	found := slices.Delete(numberedNodes(c.Volume, 0, 13), 3, 4)
	slices.Reverse(found)
	c.Must(append([]string{"recover", c.Config}, found...)...)
	c.Index = c.Path("vol.index")
	c.Mount()
	c.Await("the mount ends the reshape", func() bool { return !c.pending() })
	c.arrived(nodes)
	c.survives(0, 1)
}

func TestReshapeEndsWithoutItsPendingFile(t *testing.T) {
	t.Parallel()
	c := newChanging(t, quickChange, enoughToStall)
	old, nodes := c.Nodes, c.Nodes[:4]
	c.WriteConfig(c.next, nodes)
	await := c.stallPartWay(nodes[0])
	command := c.Start("reshape", c.Config, c.next)
	await()
	harness.Check(t, os.Remove(c.Config+".reshape"))
	c.release()
	if command.Wait() != 0 {
		t.Fatal(command.Output())
	}
	c.arrived(nodes)
	requireOnlyNames(t, old[9])
}

func TestLeavingNodeThatIsAwayOrFailing(t *testing.T) {
	t.Parallel()
	c := newChanging(t, quickChange, 1000)
	c.Unmount()
	old, nodes := c.Nodes, c.Nodes[:5]
	bringBack := setAside(t, old[9])
	harness.Check(t, errors.Join(
		unix.Mount(old[8], old[8], "", unix.MS_BIND, ""), unix.Mount("", old[8], "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY, "")))
	c.Mount()
	c.WriteConfig(c.next, nodes)
	r := c.Expect(0, "Done", "reshape", c.Config, c.next)
	for i, node := range old {
		if named := strings.Contains(r.Stderr, node); named != (i >= 8) {
			t.Errorf("node %d is named: %t, in %s", i, named, r.Stderr)
		}
	}
	c.arrived(nodes)
	harness.Check(t, unix.Unmount(old[8], 0)) // the mount has let go of it

	// They come back with what they held, and may join again.
	bringBack()
	stale := segmentSizesOn(old[9])
	c.WriteConfig(c.next, old)
	c.Must("reshape", c.Config, c.next)
	c.arrived(old)
	for id := range stale {
		if _, there := segmentSizesOn(old[9])[id]; there {
			t.Errorf("%s is still on the node that came back", id)
		}
	}
	c.CleanScrub()
	c.survives(5, 6, 7)
}

func TestReshapeRefusals(t *testing.T) {
	t.Parallel()
	harness.InEachFormat(t, harness.Options{Nodes: 5, Plain: true, Memory: true}, testReshapeRefusals)
}

func testReshapeRefusals(t *testing.T, o harness.Options) {
	c := newChanging(t, o, 4<<20)
	before := c.Sh("cat vol.json")
	refused := func(code int, text string, nodes []string, keys ...string) {
		t.Helper()
		c.WriteConfig(c.next, nodes, keys...)
		c.Expect(code, text, "reshape", c.Config, c.next)
		if _, err := os.Stat(c.Path("fresh")); err == nil || c.pending() || c.Status().Reshaping || c.Sh("cat vol.json") != before {
			t.Fatalf("the refusal %q changed something", text)
		}
	}
	with := func(node string) []string { return append(slices.Clone(c.Nodes[:3]), c.Path("fresh"), node) }
	const plain = `"code": {"local": "mds", "group_data": 3, "group_parity": 2, "dimension": 3, "exposed_nodes": 0}`

	refused(2, "--weaken", c.Nodes, plain)
	refused(2, "is inside", with(filepath.Join(c.Nodes[4], "inner")))
	refused(2, "is inside", with(c.At("inner")))
	c.Expect(2, "second file", "reshape", c.Config, c.Config)
	harness.Tmpfs(t, c.Path("small"), 1<<20)
	refused(1, "has room for", with(c.Path("small")))

	c.Must("init", c.Path("other.json"), "other/0", "other/1", "other/2")
	refused(1, "never overwritten", with(c.Path("other", "0")))
	c.Must("scrub", c.Path("other.json")) // the look at its node has left no lock

	bringBack := setAside(t, c.Nodes[0])
	refused(1, "leave it out", with(c.Nodes[4]))
	bringBack()
	c.AwaitHealth()

	c.Remount("-o", "ro")
	refused(1, "read-only", with(c.Nodes[4]))
	c.Expect(1, "read-only", "refresh", c.Config)
	c.Remount()

	c.WriteConfig(c.next, with(c.Nodes[4]), `"scrub_every": "1h"`)
	r := c.Expect(0, "only nodes, code and rotate", "reshape", "--dry-run", c.Config, c.next)
	if !strings.Contains(r.Stdout, "Joins  "+c.Path("fresh")) || !strings.Contains(r.Stdout, "Leaves "+c.Nodes[3]) {
		t.Errorf("the plan: %s", r)
	}
	refused(2, "--weaken", c.Nodes, plain)
	if r := c.Expect(0, "Done", "reshape", "--weaken", c.Config, c.next); strings.Contains(r.Stderr, "plain text") != (o.Format == 1) {
		t.Errorf("just format 1 is plain text without random rows, and reshape says: %s", r)
	}
	c.arrived(c.Nodes)
	c.survives(0, 1)
}

func TestReshapeOnDisksWithNoRoomForTwoCopies(t *testing.T) {
	t.Parallel()
	const disk = 24 << 20
	v := harness.Prepare(t, harness.Options{Nodes: 5, Plain: true, Memory: true})
	nodes := numberedNodes(v, 0, 6)
	for _, node := range nodes {
		harness.Tmpfs(t, node, disk)
	}
	v.Init()
	v.Mount()
	harness.Check(t, harness.WriteRandom(v.At("large"), 1, 36<<20))
	if used := harness.Size(nodes[0]); used < disk*7/10 {
		t.Fatalf("a node holds only %d bytes", used)
	}
	want := harness.Scan(t, v.Mnt)
	v.Must("refresh", v.Config)
	v.WriteConfig(v.Path("next.json"), nodes)
	v.Must("reshape", v.Config, v.Path("next.json"))
	v.CleanScrub()
	v.Remount()
	want.Verify(t, v.Mnt)
}
