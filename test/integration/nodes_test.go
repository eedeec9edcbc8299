package integration

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

// fillNodes makes and mounts a prepared volume, and syncs a few files in it.
func fillNodes(t *testing.T, v *harness.Volume, keys ...string) harness.Tree {
	t.Helper()
	v.Init(keys...)
	v.Mount()
	harness.Check(t, errors.Join(
		harness.WriteRandom(v.At("small"), 1, 1000), harness.WriteRandom(v.At("large"), 2, 1<<20)))
	return harness.Scan(t, v.Mnt)
}

// awaitOffline waits until status shows a node so, for a reason.
func awaitOffline(v *harness.Volume, id int, reason string) {
	v.Await(fmt.Sprintf("node %d is offline (%s)", id, reason), func() bool {
		n := v.Status().Nodes[id]
		return n.State == fleet.Offline && strings.Contains(n.Reason, reason)
	})
}

// awaitServerLine waits without asking for the status, which would prompt a look at the nodes.
func awaitServerLine(v *harness.Volume, message string) {
	v.Await("the log says "+message, func() bool { return strings.Contains(v.Server().Output(), message) })
}

// leanOnNode shows that a node of group 0 carries its share, by mounting without
// so many others that nothing can be read without it.
func leanOnNode(t *testing.T, v *harness.Volume, id int, want harness.Tree) {
	t.Helper()
	v.Unmount()
	v.DeleteNodes(slices.Delete([]int{0, 1, 2, 3, 4}, id, id+1)[:3]...)
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount("-o", "ro")
	want.Verify(t, v.Mnt)
}

// nodeListing changes if any file under the directories is made, removed, replaced or written.
func nodeListing(v *harness.Volume, dirs ...string) string {
	return v.Sh("find " + strings.Join(dirs, " ") + " -type f -printf '%p %i %s %T@\\n' | sort")
}

func expectSameText(t *testing.T, what, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got\n%s\nwant\n%s", what, got, want)
	}
}

func expectSameSegmentNames(t *testing.T, v *harness.Volume, a, b int) {
	t.Helper()
	v.Await("both nodes hold the same segments", func() bool {
		return v.Sh("ls "+v.Nodes[a]) == v.Sh("ls "+v.Nodes[b])
	})
}

func TestEmptiedNodeIsRefilledUnasked(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	want := fillNodes(t, v)
	v.Sh("rm nodes/1/*")
	awaitServerLine(v, "node 1 is ok")
	awaitServerLine(v, "scrub ended")
	leanOnNode(t, v, 1, want)
}

func TestUnpluggedDiskIsOfflineAndCatchesUp(t *testing.T) {
	t.Parallel()
	for name, below := range map[string]string{"node below the mount point": "node", "node at the mount point": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.Prepare(t, harness.Options{Plain: true})
			disk := plugDisk(t, v, 2)
			v.Nodes[2] = filepath.Join(disk.mountPoint, below)
			fillNodes(t, v)

			disk.unplug()
			v.Await("the loss is noticed during writes", func() bool {
				harness.Check(t, harness.WriteRandom(v.At("during"), 3, 10_000))
				return strings.Contains(v.Server().Output(), "node 2 is offline")
			})
			harness.Check(t, errors.Join(harness.WriteRandom(v.At("missed"), 4, 1<<20), os.Remove(v.At("large"))))
			v.Must("compact", v.Config)
			v.Remount()
			v.Expect(1, "node 2 is offline: its disk is not mounted", "repair", v.Config)
			v.Expect(1, "node 2 is offline", "scrub", v.Config)
			if s := v.Status(); s.State != service.Degraded || s.CanLose != 2 || s.Nodes[2].BacklogBytes == 0 {
				t.Errorf("%+v", s)
			}
			expectSameText(t, "the bare mount point", v.Sh("ls -A "+disk.mountPoint), "")

			disk.plug()
			awaitServerLine(v, "node 2 is ok")
			if n := v.Status().Nodes[2]; n.BacklogBytes != 0 {
				t.Errorf("%+v", n)
			}
			v.Must("compact", v.Config)
			expectSameSegmentNames(t, v, 2, 0)
			leanOnNode(t, v, 2, harness.Scan(t, v.Mnt))
		})
	}
}

func TestSwappedNodesAreRecognised(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	want := fillNodes(t, v)
	v.Remount()
	swap := func(a, b int) {
		harness.Check(t, unix.Renameat2(unix.AT_FDCWD, v.Nodes[a], unix.AT_FDCWD, v.Nodes[b], unix.RENAME_EXCHANGE))
	}
	files := func() string {
		return v.Sh(`find nodes -name '*.data' -o -name '*.keys' | xargs stat -c '%i %s %y' | sort`)
	}
	before := files()

	swap(0, 7) // while it is mounted
	v.AwaitHealth()
	v.Unmount()
	swap(1, 3)
	if s := v.Status(); s.State != service.Healthy || s.Nodes[0].Location != v.Nodes[7] || s.Nodes[3].Location != v.Nodes[1] {
		t.Errorf("%+v", s)
	}
	v.Expect(0, "Nothing needed rebuilding", "repair", v.Config)
	expectSameText(t, "the segment files", files(), before)
	v.Mount()
	v.CleanScrub()
	want.Verify(t, v.Mnt)
}

func TestStrangersInANodeAreKept(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	v.Sh(`mkdir -p nodes/{0..9}/lost+found; for n in nodes/*; do echo mine | tee $n/.DS_Store $n/lost+found/#12 > $n/notes.data; done`)
	strangers := func() string { return nodeListing(v, "nodes/*/{.DS_Store,lost+found,notes.data}") }
	before := strangers()
	fillNodes(t, v)
	v.AwaitHealth()
	v.CleanScrub()
	v.Sh("rm mnt/large nodes/4/lrcfs-node nodes/4/0*")
	v.AwaitHealth()
	v.Must("compact", v.Config)
	v.CleanScrub()
	expectSameText(t, "the other files", strangers(), before)
}

func TestNodeRestoredFromAnOldCopy(t *testing.T) {
	t.Parallel()
	for name, mounted := range map[string]bool{"mounted": true, "unmounted": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.Prepare(t, harness.Options{Plain: true})
			fillNodes(t, v)
			v.Sh("cp -a nodes/0 old; rm mnt/small")
			harness.Check(t, harness.WriteRandom(v.At("large"), 9, 1<<20))
			v.Must("compact", v.Config)
			want := harness.Scan(t, v.Mnt)
			restore := func() {
				harness.Check(t, unix.Renameat2(unix.AT_FDCWD, v.Path("old"), unix.AT_FDCWD, v.Nodes[0], unix.RENAME_EXCHANGE))
			}
			if mounted {
				restore()
				awaitServerLine(v, "node 0 is ok")
			} else {
				v.Unmount()
				restore()
				harness.Check(t, os.RemoveAll(v.Index))
				v.Mount()
			}
			want.Verify(t, v.Mnt)
			v.AwaitHealth()
			expectSameSegmentNames(t, v, 0, 1)
			leanOnNode(t, v, 0, want)
		})
	}
}

func TestEveryCommandWithTooFewNodes(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	want := fillNodes(t, v)
	v.Must("snapshot", "create", v.Config, "kept")
	v.Unmount()
	v.Sh("mkdir away; mv nodes/{0,1,2,3} away")
	v.WriteConfig(v.Path("new.json"), slices.Concat(v.Nodes[:9], []string{v.Path("fresh")}))
	before := nodeListing(v, "nodes")
	for _, command := range []string{
		"mount vol.json mnt", "mount vol.json mnt --salvage", "mount vol.json mnt --accept-rollback",
		"status vol.json", "repair vol.json", "repair vol.json --node 0", "scrub vol.json", "compact vol.json",
		"snapshot create vol.json more", "snapshot delete vol.json kept", "snapshot list vol.json",
		"refresh vol.json", "reshape vol.json new.json",
	} {
		v.Expect(1, fmt.Sprintf("node 2 at %q is missing", v.Nodes[2]), strings.Fields(command)...)
	}
	v.Expect(1, "node 2", append([]string{"recover", "found.json"}, v.Nodes[4:]...)...)
	v.Expect(1, "never overwritten", "init", v.Config)
	if s := v.Status(); s.State != service.Unavailable || s.CanLose != 0 {
		t.Errorf("%+v", s)
	}
	expectSameText(t, "the nodes", nodeListing(v, "nodes"), before)
	expectSameText(t, "the directories", v.Sh("echo nodes/*"), "nodes/4 nodes/5 nodes/6 nodes/7 nodes/8 nodes/9\n")

	v.Sh("mv away/* nodes")
	v.Mount()
	want.Verify(t, v.Mnt)
	want.Verify(t, v.At(".snapshots", "kept"))
}

func TestTooManyNodesLeaveAMountAndReturn(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	want := fillNodes(t, v)
	v.Sh("mkdir away; mv nodes/{0,1,2,3} away")
	v.Expect(1, "unavailable", "status", v.Config)
	if err := os.WriteFile(v.At("new"), nil, 0o644); !errors.Is(err, unix.EROFS) {
		t.Errorf("a write gave %v", err)
	}
	before := nodeListing(v, "nodes")
	for _, command := range []string{"repair vol.json", "repair vol.json --node 2", "compact vol.json", "refresh vol.json", "snapshot create vol.json x"} {
		v.Expect(1, "node 2", strings.Fields(command)...)
	}
	expectSameText(t, "the nodes", nodeListing(v, "nodes"), before)
	v.Expect(1, "bring back the nodes", "scrub", v.Config)
	expectSameText(t, "the directories", v.Sh("echo nodes/*"), "nodes/4 nodes/5 nodes/6 nodes/7 nodes/8 nodes/9\n")

	v.Sh("mv away/* nodes")
	v.AwaitHealth()
	v.Sh("touch mnt/new; rm mnt/new")
	v.Remount()
	want.Verify(t, v.Mnt)
}

func TestInitRefusesNodesThatOverlap(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Plain: true})
	v.Sh("mkdir a; ln -s a link")
	for second, problem := range map[string]string{"link": "is the same place as", "a/inner": "is inside", "link/inner": "is inside"} {
		v.Expect(2, problem, "init", "other.json", "a", second, "b", "c", "d", "e")
	}
	expectSameText(t, "what was made", v.Sh("ls -A a; ls | grep -c other || true"), "0\n")

	r := v.Expect(0, "6 nodes share one disk", "init", "other.json", "a", "b", "c", "d", "e", "f/node")
	if n := strings.Count(r.Stderr, "warning:"); n != 1 {
		t.Errorf("%d warnings: %s", n, r)
	}
	v.Expect(2, "is inside the mount point", "mount", "other.json", "f")
	v.Sh("mkdir a/mnt")
	v.Expect(2, "is inside node 0", "mount", "other.json", "link/mnt")
}

func TestForeignNodeIsNamedAndLeftUntouched(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	want := fillNodes(t, v)
	v.Sh("lrcfs init other.json others/{0..9}; mv nodes/3 ours; mv -T others/3 nodes/3")
	for _, change := range []string{"true", "rm nodes/3/lrcfs-node"} { // its segments tell too
		v.Sh(change)
		before := nodeListing(v, "nodes/3")
		awaitOffline(v, 3, "foreign")
		v.Remount()
		v.Sh("echo more > mnt/new; sync mnt/new; rm mnt/new")
		for _, command := range []string{"repair vol.json", "repair vol.json --node 3", "scrub vol.json"} {
			v.Expect(1, "foreign", strings.Fields(command)...)
		}
		v.Must("compact", v.Config)
		want.Verify(t, v.Mnt)
		expectSameText(t, "the foreign node", nodeListing(v, "nodes/3"), before)
	}
}

func TestReplacingADisk(t *testing.T) {
	t.Parallel()
	for name, mounted := range map[string]bool{"mounted": true, "unmounted": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.Prepare(t, harness.Options{Plain: !mounted})
			disks := []*nodeDisk{plugDisk(t, v, 0), plugDisk(t, v, 1)}
			want := fillNodes(t, v)
			if !mounted {
				v.Unmount()
			}
			old := segmentFiles(t, v.Nodes[1])
			disks[0].unplug()
			disks[1].unplug()

			harness.Tmpfs(t, disks[0].mountPoint, 0)
			v.Expect(1, "lrcfs repair CONFIG --node 0", "status", v.Config)
			v.Expect(1, "node 0 is offline", "repair", v.Config)
			expectSameText(t, "the blank disk", v.Sh("ls -A "+disks[0].mountPoint), "")
			v.Expect(0, "Rebuilt", "repair", v.Config, "--node", "0")

			v.Nodes[1] = v.Path("elsewhere")
			v.WriteConfig(v.Config, v.Nodes)
			v.Must("repair", v.Config, "--node", "1")
			v.AwaitHealth()
			if got := segmentFiles(t, v.Nodes[1]); !mounted && !maps.EqualFunc(got, old, bytes.Equal) {
				t.Error("the new node differs from the old one")
			}
			if !mounted {
				v.Mount()
			}
			leanOnNode(t, v, 1, want)
		})
	}
}

func TestWatchRepairsAndMakesWayForAMount(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	want := fillNodes(t, v)
	v.Unmount()
	watch := v.Start("repair", v.Config, "--watch")
	for _, id := range []int{1, 6} {
		v.Await("it is watching", func() bool { return strings.Count(watch.Output(), "watching the nodes") > id/5 })
		v.DeleteNodes(id)
		v.Await("the node is rebuilt", func() bool { return strings.Contains(watch.Output(), fmt.Sprintf("node %d is ok", id)) })
		v.Mount()
		want.Verify(t, v.Mnt)
		v.Unmount()
	}
	watch.Signal(unix.SIGTERM)
	if watch.Wait() != 0 {
		t.Errorf("it ended with exit %d", watch.Wait())
	}
}
