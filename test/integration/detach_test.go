package integration

import (
	"fmt"
	"os"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

func TestSwappingADiskUnderAWriter(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{})
	d := newLoopDisk(t, v, "ext4")
	v.Nodes[1] = v.Path("disk", "node")
	fillNodes(t, v)
	stop := make(chan struct{})
	var writer sync.WaitGroup
	endWriter := sync.OnceFunc(func() {
		close(stop)
		writer.Wait()
	})
	defer endWriter()
	writer.Go(func() {
		for i := uint64(0); ; i++ {
			select {
			case <-stop:
				return
			default:
			}
			if err := harness.WriteRandom(v.At(fmt.Sprint("busy", i%4)), i, 30_000); err != nil {
				t.Error(err)
				return
			}
		}
	})

	for range 3 {
		v.Expect(0, "Detached node 1", "detach", v.Mnt, "--node", "1")
		harness.Check(t, unix.Unmount(d.dir, 0))
		d.mount()
		awaitOffline(v, 1, "detached")
		v.Expect(0, "Attached node 1", "attach", v.Config, "--node", "1")
	}

	v.Must("detach", v.Config, "--node", "1")
	harness.Check(t, unix.Unmount(d.dir, 0))
	v.Sh("rm disk.img; truncate -s 320M disk.img; mkfs.ext4 -q disk.img")
	d.mount()
	v.Expect(1, "repair --node 1 adopts it", "attach", v.Config, "--node", "1")
	v.Must("detach", v.Config, "--node", "1")
	endWriter()
	v.Must("repair", v.Config, "--node", "1")
	v.AwaitHealth()
	v.CleanScrub()
	leanOnNode(t, v, 1, harness.Scan(t, v.Mnt))
}

func TestDetachKeepsTheQuorumAndLastsMountedOrNot(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 4, Memory: true, Plain: true})
	fillNodes(t, v)
	v.Unmount()
	for range 2 {
		if n, code := harness.JSON[service.NodeStatus](v, "detach", v.Config, "--node", "2"); code != 0 || !n.Detached || n.ID != 2 {
			t.Fatalf("exit %d, %+v", code, n)
		}
	}
	before := nodeListing(v, v.Nodes[2])
	refusals := func() {
		v.Expect(1, "node 0 stays", "detach", v.Config, "--node", "0")
		v.Expect(2, "no node 9", "detach", v.Config, "--node", "9")
		v.Expect(2, "no node 9", "attach", v.Config, "--node", "9")
		v.Expect(2, "--node", "detach", v.Config)
		v.Expect(1, "detached", "repair", v.Config)
	}
	refusals()
	v.Mount()
	refusals()
	harness.Check(t, harness.WriteRandom(v.At("meanwhile"), 3, 1<<20))
	v.Unmount()
	expectSameText(t, "the detached node", nodeListing(v, v.Nodes[2]), before)

	// It can be taken back when the volume does not open without it.
	harness.Check(t, os.Rename(v.Nodes[0], v.Path("away")))
	v.Must("attach", v.Config, "--node", "2")
	harness.Check(t, os.Rename(v.Path("away"), v.Nodes[0]))
	v.Mount()
	v.AwaitHealth()
	v.Must("attach", v.Config, "--node", "2")
}

func TestAttachFindsADiskAtItsNewPlace(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 4, Memory: true, Plain: true})
	fillNodes(t, v)
	v.Must("detach", v.Config, "--node", "2")
	old, moved := v.Nodes[2], v.Path("moved")
	harness.Check(t, os.Rename(old, moved))
	v.Nodes[2] = moved
	v.WriteConfig(v.Config, v.Nodes)
	if n, code := harness.JSON[service.NodeStatus](v, "attach", v.Config, "--node", "2"); code != 0 || n.Location != moved {
		t.Fatalf("exit %d, %+v", code, n)
	}
	v.AwaitHealth()
	if _, err := os.Stat(old); err == nil {
		t.Error("the node was made anew at its old place")
	}
}

func TestDetachKeepsTheLastHolderOfAFile(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 4, Memory: true, Plain: true})
	fillDataSegment(t, v, "a")
	v.Sh("rm nodes/3/*.data")
	v.Expect(1, "some files cannot be read without it", "detach", v.Config, "--node", "0")
	v.Must("detach", v.Config, "--node", "3")
}

func TestDetachOfADiskThatHangsSaysSo(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	brake := plugDisk(t, v, 4).addBrake()
	fillNodes(t, v, `"node_timeout": "2s"`)
	resume := brake.stop()
	defer resume()
	awaitOffline(v, 4, "no answer")
	v.Expect(1, "is detached, but a call to it hangs", "detach", v.Config, "--node", "4")
	harness.Check(t, harness.WriteRandom(v.At("meanwhile"), 3, 1000))
	resume()
	v.Await("it is let go of", func() bool { return v.Run("detach", v.Config, "--node", "4").Code == 0 })
	harness.Check(t, unix.Unmount(v.Path("disks", "4"), 0))
}

func TestNodeThatLeftDetachedDoesNotTakeItsPlaceAlong(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 5, Memory: true, Plain: true})
	fillNodes(t, v)
	v.Must("detach", v.Config, "--node", "4")
	for _, nodes := range [][]string{v.Nodes[:4], v.Nodes} {
		v.DeleteNodes(4)
		v.WriteConfig(v.Path("next.json"), nodes)
		v.Must("reshape", v.Config, "next.json")
	}
	v.Remount()
	v.Must("status", v.Config)
}
