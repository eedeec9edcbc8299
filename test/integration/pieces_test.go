package integration

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

// pipedPieces returns shell words that pipe in the pieces for a node of the first five.
func pipedPieces(target int, flags string) string {
	var words []string
	for id := range 5 {
		if id != target {
			words = append(words, fmt.Sprintf("<(lrcfs piece nodes/%d --for %d %s)", id, target, flags))
		}
	}
	return strings.Join(words, " ")
}

func TestNodeFromPipedPiecesIsTakenIn(t *testing.T) {
	t.Parallel()
	row := layoutRows(t)["paper-secure-msr-lrc"]
	v, tree := row.filled(t, harness.Options{Plain: true})
	want := segmentFiles(t, v.Nodes[3])
	v.DeleteNodes(3)

	// The newcomer is on a disk of its own, and neither side has a configuration.
	harness.Tmpfs(t, v.Path("disk"), 0)
	harness.Check(t, os.Remove(v.Config))
	v.Sh("lrcfs rebuild disk/new " + pipedPieces(3, ""))
	v.Nodes[3] = v.Path("disk", "new")
	requireSegments(t, v.Nodes[3], want)

	v.WriteConfig(v.Config, v.Nodes, row.code())
	if r, code := harness.JSON[service.RepairResult](v, "repair", v.Config); code != 0 || r.WrittenBytes != 0 {
		t.Errorf("repair: exit %d, %+v", code, r)
	}
	v.Mount()
	v.AwaitHealth()
	v.CleanScrub()
	v.Expect(1, "unmount its volume first", "piece", v.Nodes[0], "--for", "3")
	v.Unmount()

	v.DeleteNodes(0, 1, 2) // the rest cannot do without the newcomer
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount("-o", "ro")
	tree.Verify(t, v.Mnt)
}

func TestOneWatchedRepairTooManyIsRefusedUntilARefresh(t *testing.T) {
	t.Parallel()
	v, _ := layoutRows(t)["secure-msr-lrc-data"].filled(t, harness.Options{Plain: true})
	refused := func(why string, helper, target int) {
		t.Helper()
		r := v.Run("piece", v.Nodes[helper], "--for", fmt.Sprint(target))
		if r.Code != 1 || r.Stdout != "" || !strings.Contains(r.Stderr, why) {
			t.Fatalf("node %d for node %d: exit %d, %d bytes and %q; want only %q", helper, target, r.Code, len(r.Stdout), r.Stderr, why)
		}
	}
	refused("only the repair of data nodes", 0, 3)
	v.DeleteNodes(1)
	v.Sh("lrcfs rebuild nodes/1 " + pipedPieces(1, ""))
	for _, helper := range []int{0, 1, 3, 4} {
		refused("already given for node 1", helper, 2)
	}
	v.Must("piece", v.Nodes[0], "--for", "1")
	v.Must("piece", v.Nodes[0], "--for", "2", "--trusted")

	// The volume passes the record on: to other groups, and to a node that it rebuilds.
	v.DeleteNodes(0)
	v.Must("repair", v.Config)
	refused("already given for node 1", 0, 2)
	refused("already given for node 1", 6, 5)

	v.Must("refresh", v.Config)
	want := segmentFiles(t, v.Nodes[2])
	v.Sh("lrcfs rebuild copy " + pipedPieces(2, ""))
	requireSegments(t, v.Path("copy"), want)
	refused("already given for node 2", 0, 1)
}

func TestBadPiecesLeaveNoNode(t *testing.T) {
	t.Parallel()
	// The bound on the pieces is that of a data node, so node 0 must be one in every frame.
	v, _ := layoutRows(t)["default"].filled(t, harness.Options{}, rotateOff)
	want := segmentFiles(t, v.Nodes[0])
	v.DeleteNodes(0)
	v.Expect(1, "--trusted", "piece", v.Nodes[1], "--for", "0")
	v.Expect(2, "--for ID", "piece", v.Nodes[1])
	v.Expect(2, "no node 10", "piece", v.Nodes[1], "--for", "10")
	v.Expect(2, "come from nodes 1, 2, 3, 4", "piece", v.Nodes[5], "--for", "0", "--trusted")
	v.Expect(1, "does not exist", "piece", v.Nodes[0], "--for", "1", "--trusted")
	v.Expect(1, "is not a node", "piece", v.Mnt, "--for", "1", "--trusted")
	v.Expect(2, "must be a directory", "piece", "", "--for", "1")
	v.Sh(`
		for n in 1 2 3 4; do lrcfs piece nodes/$n --for 0 --trusted > $n; done
		lrcfs piece nodes/4 --for 1 --trusted > other
		head -c -1 4 > short
		cp 4 flipped
		printf altered! | dd of=flipped bs=1 seek=200000 conv=notrunc status=none
		: > empty
		if lrcfs piece nodes/4 --for 0 --trusted > /dev/full; then exit 1; fi`)

	for last, why := range map[string]string{
		"":         "no piece from node 4",
		"3":        "from the same node",
		"other":    "is for node 1",
		"short":    `"short" (from node 4) is cut short`,
		"flipped":  `"flipped" (from node 4) is damaged`,
		"empty":    "is empty",
		"vol.json": "is not a piece",
		"absent":   "no such file",
		"mnt":      "is a directory",
	} {
		v.Expect(1, why, strings.Fields("rebuild nodes/0 1 2 3 "+last)...)
		if left, _ := os.ReadDir(v.Nodes[0]); len(left) > 0 {
			t.Fatalf("%q left %v", last, left)
		}
	}
	v.Expect(1, "never overwritten", "rebuild", v.Nodes[5], "1", "2", "3", "4")

	said := v.Sh("cat 2 | lrcfs rebuild nodes/0 4 - 1 3 --json")
	requireSegments(t, v.Nodes[0], want)
	if sent, size := harness.Size(v.Path("1"), v.Path("2"), v.Path("3"), v.Path("4")), harness.Size(v.Nodes[0]); float64(sent) > 2.1*float64(size) {
		t.Errorf("the pieces have %d bytes for a node of %d: %s", sent, size, said)
	}
}

func TestInterruptedRebuildLeavesNoNode(t *testing.T) {
	t.Parallel()
	v, _ := layoutRows(t)["three"].filled(t, harness.Options{Plain: true})
	v.Sh("mkfifo pipe; for n in 1 2; do lrcfs piece nodes/$n --for 0 --trusted > $n; done")
	whole, err := os.ReadFile(v.Path("2"))
	harness.Check(t, err)
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		pipe, err := os.OpenFile(v.Path("pipe"), os.O_RDWR, 0)
		harness.Check(t, err)
		p := v.Start("rebuild", "new", "1", "pipe")
		go func() { _, _ = pipe.Write(whole[:len(whole)-1]) }() // the wait below tells if it fails
		v.Await("it has written a part", func() bool { return harness.Size(v.Path("new")) > 1<<20 })
		p.Signal(signal)
		code := p.Wait()
		harness.Check(t, pipe.Close())
		left := v.Sh("ls -A new")
		if strings.Contains(left, format.IdentityName) || signal == syscall.SIGINT && (left != "" || code != 1) {
			t.Errorf("%v: exit %d, and it left %q", signal, code, left)
		}
	}
}
