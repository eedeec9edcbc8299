package integration

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
	"github.com/lrcfs/lrcfs/test/tamper"
)

func largestData(t *testing.T, node string) (name string, content []byte) {
	t.Helper()
	files := segmentFiles(t, node)
	for _, file := range slices.Sorted(maps.Keys(files)) {
		if filepath.Ext(file) == ".data" && len(files[file]) > len(content) {
			name, content = file, files[file]
		}
	}
	return name, content
}

// nodeInRole returns the node that has a role in the first frame of the largest data segment.
func nodeInRole(t *testing.T, v *harness.Volume, role int) int {
	t.Helper()
	stored, err := os.ReadFile(filepath.Join(v.Nodes[0], format.IdentityName))
	harness.Check(t, err)
	identity, err := format.ParseIdentity(stored)
	harness.Check(t, err)
	scheme, err := format.NewScheme(identity.Volume, identity.Roster.Generations[0])
	harness.Check(t, err)
	name, content := largestData(t, v.Nodes[0])
	id, _ := format.ParseSegmentName(name)
	header, err := format.ParseHeader(content[scheme.FirstFrame():], id, scheme.FirstFrame(), scheme.Geometry(id.Kind))
	harness.Check(t, err)
	return scheme.Deal(header.Frame).Holder(role * scheme.Code.Alpha())
}

// damageData applies a fault, in place, to a node's largest data segment.
func damageData(t *testing.T, node string, fault tamper.Fault) (blocks int) {
	t.Helper()
	identity, err := os.ReadFile(filepath.Join(node, format.IdentityName))
	harness.Check(t, err)
	largest, content := largestData(t, node)
	blocks, err = fault.Apply(identity, largest, content)
	harness.Check(t, err)
	f, err := os.OpenFile(filepath.Join(node, largest), os.O_WRONLY, 0)
	harness.Check(t, err)
	_, err = f.Write(content)
	harness.Check(t, errors.Join(err, f.Close()))
	return blocks
}

// fillDataSegment leaves an unmounted volume whose files have left the journal.
func fillDataSegment(t *testing.T, v *harness.Volume, names ...string) harness.Tree {
	t.Helper()
	v.Init()
	v.Mount()
	for i, name := range names {
		data, err := io.ReadAll(io.LimitReader(harness.Random(uint64(i)), 1<<20))
		harness.Check(t, errors.Join(err, os.MkdirAll(filepath.Dir(v.At(name)), 0o755), os.WriteFile(v.At(name), data, 0o644)))
	}
	v.Sh("sync mnt")
	v.Must("compact", v.Config)
	want := harness.Scan(t, v.Mnt)
	v.Unmount()
	return want
}

func TestLostStripeSpoilsOnlyItsFiles(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	names := []string{"a/\x1b[2J", "b/\x1b[2J", "c/\x1b[2J", "d/\x1b[2J"}
	want := fillDataSegment(t, v, names...)
	for _, node := range v.Nodes[:4] {
		damageData(t, node, tamper.Fault{Chosen: tamper.Stripe(0)})
	}
	r, code := harness.JSON[service.ScrubResult](v, "scrub", v.Config)
	if code != 1 || len(r.LostFiles) == 0 || len(r.LostFiles) > 2 { // a stripe is far smaller than a file
		t.Fatalf("exit %d, %+v", code, r)
	}
	v.Expect(1, "beyond repair", "status", v.Config)

	v.Mount()
	v.Expect(1, "lost: "+filepath.Dir(r.LostFiles[0])+`/\x1b[2J`, "scrub", v.Config)
	for _, name := range names {
		_, err := os.ReadFile(v.At(name))
		if !slices.Contains(r.LostFiles, name) {
			harness.Check(t, err)
			continue
		}
		if !errors.Is(err, unix.EIO) {
			t.Errorf("reading %q gave %v", name, err)
		}
		harness.Check(t, os.RemoveAll(v.At(filepath.Dir(name))))
		delete(want, name)
		delete(want, filepath.Dir(name))
	}
	v.AwaitHealth()
	v.Unmount()
	v.Must("status", v.Config)
	v.CleanScrub()
	v.Mount()
	want.Verify(t, v.Mnt)
}

func TestLyingNodesOnAMount(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{})
	want := fillDataSegment(t, v, "a", "b", "c")
	lie := tamper.Fault{Chosen: tamper.Stripe(0), Lie: true}
	data, parity := nodeInRole(t, v, 1), nodeInRole(t, v, 9)
	damageData(t, v.Nodes[data], lie)
	v.Mount()
	want.Verify(t, v.Mnt)
	named := regexp.MustCompile(fmt.Sprintf(`"node":%d,.*a node altered its shares`, data))
	v.Await("the node is named", func() bool { return named.MatchString(v.Server().Output()) })
	v.AwaitHealth()

	blocks := damageData(t, v.Nodes[parity], lie) // no healthy read touches it
	r, code := harness.JSON[service.ScrubResult](v, "scrub", v.Config)
	liar := []format.NodeID{format.NodeID(parity)}
	if code != 0 || !slices.Equal(r.SuspectNodes, liar) || !slices.Equal(r.LyingNodes, liar) || r.RepairedBlocks != blocks {
		t.Errorf("exit %d, %+v", code, r)
	}
	v.CleanScrub()
}

func TestScheduledScrubMendsParity(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	fillDataSegment(t, v, "a", "b", "c")
	parity := nodeInRole(t, v, 8)
	sums := func() string { return v.Sh(fmt.Sprintf("cksum nodes/%d/*.data", parity)) }
	want := sums()
	damageData(t, v.Nodes[parity], tamper.Fault{Chosen: tamper.Stripe(0)})
	v.WriteConfig(v.Config, v.Nodes, `"scrub_every": "1s"`)
	v.Mount()
	awaitServerLine(v, "scrub ended")
	expectSameText(t, "the node", sums(), want)
}

func TestKilledRepairShowsProgressAndResumes(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	want := fillDataSegment(t, v, "a", "b", "c")
	v.DeleteNodes(1)
	v.WriteConfig(v.Config, v.Nodes, `"repair_rate": "20KB/s"`)
	v.Mount()
	var s service.VolumeStatus
	v.Await("the repair is under way", func() bool {
		s = v.Status()
		return s.Repair != nil && s.Repair.SecondsLeft > 0
	})
	if s.State != service.Repairing || s.CanLose != 2 || s.Nodes[1].State != fleet.Rebuilding || s.Repair.DoneBytes >= s.Repair.TotalBytes {
		t.Errorf("%+v, repair %+v", s, s.Repair)
	}
	v.Kill()
	v.Expect(1, "run lrcfs repair", "status", v.Config)

	v.WriteConfig(v.Config, v.Nodes)
	v.Mount()
	v.AwaitHealth()
	leanOnNode(t, v, 1, want)
}

func TestRepairDrawsABarOnATerminal(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	fillDataSegment(t, v, "a", "b", "c")
	v.DeleteNodes(1)
	v.WriteConfig(v.Config, v.Nodes, `"repair_rate": "1MB/s"`)

	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	harness.Check(t, err)
	defer master.Close()
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	harness.Check(t, errors.Join(err, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0)))
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	harness.Check(t, err)
	repair := v.Command("lrcfs", "repair", v.Config)
	repair.Stderr = terminal
	harness.Check(t, errors.Join(repair.Start(), terminal.Close()))
	shown, _ := io.ReadAll(master) // it ends in EIO when the terminal is closed
	harness.Check(t, repair.Wait())
	if !strings.Contains(string(shown), "repairing") || !strings.Contains(string(shown), "%") {
		t.Errorf("the terminal shows %q", shown)
	}

	v.DeleteNodes(1)
	expectSameText(t, "standard error, when it is no terminal", v.Expect(0, "Rebuilt", "repair", v.Config).Stderr, "")
}
