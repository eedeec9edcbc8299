package integration

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/test/harness"
)

// requireRefreshed returns a check that none of the present segments remains.
func (c *changing) requireRefreshed() (check func()) {
	var newest format.SegmentID
	for _, node := range c.Nodes {
		for id := range segmentSizesOn(node) {
			if id.Compare(newest) > 0 {
				newest = id
			}
		}
	}
	return func() {
		c.t.Helper()
		for _, dir := range c.Nodes {
			entries, err := os.ReadDir(dir)
			harness.Check(c.t, err)
			for _, e := range entries {
				id, _ := format.ParseSegmentName(e.Name())
				if id.Epoch <= newest.Epoch && e.Name() != format.IdentityName && e.Name() != node.LockName {
					c.t.Fatalf("%s still holds %s", dir, e.Name())
				}
			}
		}
	}
}

func cloneForRefresh(t *testing.T, from, to string) {
	t.Helper()
	src, err := os.Open(from)
	harness.Check(t, err)
	dst, err := os.Create(to)
	harness.Check(t, err)
	_, err = unix.CopyFileRange(int(src.Fd()), nil, int(dst.Fd()), nil, 1<<30, 0)
	harness.Check(t, errors.Join(err, src.Close(), dst.Close()))
}

func TestRefreshLeavesNothingFromBefore(t *testing.T) {
	t.Parallel()
	harness.InEachFormat(t, quickChange, testRefreshLeavesNothingFromBefore)
}

func testRefreshLeavesNothingFromBefore(t *testing.T, o harness.Options) {
	const size = 2 << 20
	for _, state := range []string{"mounted", "unmounted"} {
		t.Run(state, func(t *testing.T) {
			t.Parallel()
			c := newChanging(t, o, size)
			live := harness.Size(c.Nodes...) // clones and snapshots add next to nothing
			cloneForRefresh(t, c.At("kept", "large"), c.At("clone"))
			harness.Check(t, harness.WriteRandom(c.At("held"), 2, size))
			c.Must("snapshot", "create", c.Config, "holder")
			harness.Check(t, harness.WriteRandom(c.At("deleted"), 3, size))
			c.Sh("rm mnt/held")
			c.Must("snapshot", "delete", c.Config, "holder")
			c.Sh("rm mnt/deleted")
			want := harness.Scan(t, c.Mnt)

			if state == "unmounted" {
				c.Unmount()
			}
			refreshed := c.requireRefreshed()
			c.Expect(0, "Refreshed", "refresh", c.Config)
			refreshed()
			requireFormat(t, c.Volume, o.Format)
			if now := harness.Size(c.Nodes...); now > live+size/4 {
				t.Errorf("the nodes hold %d bytes, and what is live needs %d", now, live)
			}
			if state == "unmounted" {
				c.Mount()
			}
			c.CleanScrub()
			c.survives(0, 1, 2)
			want.Verify(t, c.Mnt)
		})
	}
}

func TestRefreshFailsUntilTheAbsentNodeIsBack(t *testing.T) {
	t.Parallel()
	c := newChanging(t, quickChange, 1<<20)
	c.Unmount()
	refreshed := c.requireRefreshed()
	bringBack := setAside(t, c.Nodes[6])
	c.Expect(1, c.Nodes[6], "refresh", c.Config)
	c.Mount()
	c.Expect(1, c.Nodes[6], "refresh", c.Config)
	c.verify()
	c.Unmount()

	bringBack()
	refreshedAgain := c.requireRefreshed()
	c.Expect(0, "Refreshed", "refresh", c.Config)
	refreshed()
	refreshedAgain()
	c.Mount()
	c.survives(5, 7, 8)
}

func TestMountEndsRefreshAfterKill(t *testing.T) {
	t.Parallel()
	harness.InEachFormat(t, quickChange, testMountEndsRefreshAfterKill)
}

func testMountEndsRefreshAfterKill(t *testing.T, o harness.Options) {
	c := newChanging(t, o, enoughToStall)
	before := c.Sh("cat vol.json")
	refreshed, await := c.requireRefreshed(), c.stallPartWay(c.Nodes[0])
	command := c.Start("refresh", c.Config)
	await()
	command.Signal(syscall.SIGKILL)
	command.Wait()
	c.Kill()
	c.release()
	c.Mount()
	c.Await("the mount ends the refresh", func() bool { return strings.Contains(c.Server().Output(), "finished a reshape or refresh") })
	refreshed()
	requireFormat(t, c.Volume, o.Format)
	if c.Sh("cat vol.json") != before {
		t.Error("the configuration was rewritten")
	}
	c.survives(0, 4, 9)
}

func TestRefreshEndsOnceAStolenNodeIsReplaced(t *testing.T) {
	t.Parallel()
	c := newChanging(t, harness.Options{Nodes: 4, Plain: true, Memory: true}, 1000)
	refreshed := c.requireRefreshed()
	setAside(t, c.Nodes[1])
	c.Expect(1, "offline", "status", c.Config)
	c.Expect(1, c.Nodes[1], "refresh", c.Config)
	harness.Check(t, os.Remove(c.Nodes[1]))
	harness.Tmpfs(t, c.Nodes[1], 0)
	c.Must("repair", c.Config, "--node", "1")
	c.Must("refresh", c.Config)
	refreshed()
	c.survives(0)
}

func TestRefreshEndsOnceDamagedFilesAreRemoved(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 3, Plain: true, Memory: true})
	harness.Check(t, harness.WriteRandom(v.At("doomed"), 1, 1<<20))
	v.Unmount()
	v.Sh(`for f in nodes/*/*.data; do dd if=/dev/zero of=$f bs=4096 seek=20 count=4 conv=notrunc status=none; done`)
	v.Mount()
	want := harness.Fill(t, v.At("tree"), 5, 6)
	v.Expect(1, "lrcfs scrub names", "refresh", v.Config)
	v.Expect(1, "doomed", "scrub", v.Config)
	v.Remount() // so that the loss is known only from the nodes
	v.Sh("rm mnt/doomed")
	v.Expect(0, "Refreshed", "refresh", v.Config)
	v.Remount()
	want.Verify(t, v.At("tree"))
	v.CleanScrub()
}
