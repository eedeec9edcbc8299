package integration

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/test/harness"
)

var (
	chaosLength = flag.Duration("chaos", 0, "how long TestChaos goes on, after each fault has had one turn")
	chaosSeed   = flag.Uint64("chaos-seed", 1, "the seed of TestChaos")
)

// chaosTolerance is how many nodes of the default layout may fail at once.
const chaosTolerance = 3

// chaosBraked are the nodes with a diskBrake: enough for a round of faults that all need one.
var chaosBraked = [chaosTolerance]int{1, 4, 8}

// A chaosFault strikes one node, and returns what ends it, if anything must.
type chaosFault struct {
	name   string
	braked bool // it needs a node with a diskBrake
	strike func(c *chaosRun, id int) (end func())
}

var chaosFaults = []chaosFault{
	{"deleted", false, func(c *chaosRun, id int) func() {
		c.v.DeleteNodes(id)
		return nil
	}},
	{"rotted", false, func(c *chaosRun, id int) func() {
		c.spoil(id, func(f *os.File, size int64) error {
			_, err := io.CopyN(io.NewOffsetWriter(f, c.rng.Int64N(size)), harness.Random(c.rng.Uint64()), 1)
			return err
		})
		return nil
	}},
	{"truncated", false, func(c *chaosRun, id int) func() {
		c.spoil(id, func(f *os.File, size int64) error { return f.Truncate(c.rng.Int64N(size)) })
		return nil
	}},
	{"rolled back", false, func(c *chaosRun, id int) func() {
		d := c.disks[id]
		harness.Check(c.t, unix.Renameat2(unix.AT_FDCWD, d.node()+".old", unix.AT_FDCWD, d.node(), unix.RENAME_EXCHANGE))
		return nil
	}},
	{"slowed", true, func(c *chaosRun, id int) func() {
		c.brakes[id].slow(time.Duration(20+c.rng.IntN(300)) * time.Millisecond)
		return func() { c.brakes[id].slow(0) }
	}},
	{"unplugged", false, func(c *chaosRun, id int) func() {
		c.disks[id].unplug()
		return c.disks[id].plug
	}},
	{"failing its listings", true, func(c *chaosRun, id int) func() { return c.fail(id, "listings", &diskFault{listings: true}) }},
	{"failing its syncs", true, func(c *chaosRun, id int) func() { return c.fail(id, "syncs", &diskFault{syncs: true}) }},
	{"failing one entry", true, func(c *chaosRun, id int) func() {
		return c.fail(id, "look-ups", &diskFault{entry: c.someSegment(id)})
	}},
}

type chaosRun struct {
	t      *testing.T
	v      *harness.Volume
	rng    *rand.Rand
	disks  []*nodeDisk
	brakes map[int]*diskBrake
	calls  atomic.Int64     // that the users have completed
	users  context.Context  // ends with the first user that fails
	rival  *harness.Volume  // the same nodes, as another host sees them
	failed map[string]int64 // calls that a diskFault has failed, by kind
}

// fail returns once the mount has met the fault, or the entry that it covers has gone.
func (c *chaosRun) fail(id int, kind string, fault *diskFault) (end func()) {
	c.brakes[id].fault.Store(fault)
	c.v.Await("the mount meets failing "+kind, func() bool {
		_, err := os.Stat(filepath.Join(c.brakes[id].backing, "node", fault.entry))
		return fault.failed.Load() > 0 || errors.Is(err, os.ErrNotExist) || c.users.Err() != nil
	})
	return func() {
		c.brakes[id].fault.Store(nil)
		c.failed[kind] += fault.failed.Load()
	}
}

// someSegment names one of a node's segment files.
func (c *chaosRun) someSegment(id int) string {
	paths, err := filepath.Glob(filepath.Join(c.disks[id].node(), "*-*.*"))
	if err != nil || len(paths) == 0 {
		c.t.Fatalf("node %d has no segment (%v)", id, err)
	}
	return filepath.Base(paths[c.rng.IntN(len(paths))])
}

// rotIndex ends with a flipped bit in a table, since other rot may change nothing
// that a mount reads. The caches may hide it until the next scrub.
func (c *chaosRun) rotIndex() {
	c.t.Logf("the index suffers %s", ledgertest.RotIndex(c.t, c.rng, c.v.Index))
	files := ledgertest.IndexFiles(c.v.Index)
	if i := slices.IndexFunc(files, func(path string) bool { return filepath.Base(path) != "CATALOG" }); i >= 0 {
		err := ledgertest.Rots[0].Do(rand.New(rand.NewPCG(c.rng.Uint64(), 0)), files[i])
		if !errors.Is(err, os.ErrNotExist) { // a rebuild may have replaced it
			harness.Check(c.t, err)
		}
	}
}

// intrude has the other host try to mount, whichever nodes it can see.
func (c *chaosRun) intrude() {
	if err := c.rival.TryMount(); err == nil || !strings.Contains(err.Error(), "in use") {
		c.t.Fatalf("a second writer's mount gives %v", err)
	}
	c.t.Log("a second writer is refused")
}

// otherHost returns a volume that reaches the same disks over a network.
func (c *chaosRun) otherHost(options harness.Options, locks bool) *harness.Volume {
	other := harness.Prepare(c.t, options)
	networkView(c.t, c.v.Path("disks"), other.Path("disks"), locks)
	for id := range other.Nodes {
		other.Nodes[id] = other.Path("disks", fmt.Sprint(id), "node")
	}
	other.WriteConfig(other.Config, other.Nodes)
	return other
}

// victims picks a different node for each fault.
func (c *chaosRun) victims(faults []chaosFault) []int {
	free, victims := c.rng.Perm(len(c.disks)), make([]int, len(faults))
	for _, braked := range []bool{true, false} {
		for i, fault := range faults {
			if fault.braked == braked {
				at := slices.IndexFunc(free, func(id int) bool { return !braked || c.brakes[id] != nil })
				victims[i] = free[at]
				free = slices.Delete(free, at, at+1)
			}
		}
	}
	return victims
}

// spoil edits about half of a node's files, which may come and go meanwhile.
func (c *chaosRun) spoil(id int, edit func(f *os.File, size int64) error) {
	entries, err := os.ReadDir(c.disks[id].node())
	harness.Check(c.t, err)
	for _, e := range entries {
		f, err := os.OpenFile(filepath.Join(c.disks[id].node(), e.Name()), os.O_WRONLY, 0)
		if errors.Is(err, os.ErrNotExist) {
			continue
		}
		harness.Check(c.t, err)
		size, err := f.Seek(0, io.SeekEnd)
		if err == nil && size > 0 && c.rng.IntN(2) == 0 {
			err = edit(f, size)
		}
		harness.Check(c.t, errors.Join(err, f.Close()))
	}
}

// backUp takes the copy that a node will be rolled back to.
func (c *chaosRun) backUp(id int) {
	// A file may vanish under cp.
	c.v.Sh(fmt.Sprintf("rm -rf %[1]s.old; cp -r %[1]s %[1]s.old || test -f %[1]s.old/lrcfs-node", c.disks[id].node()))
}

// round lets as many faults overlap as the layout allows, and then has them mended.
// Index rot and a second writer come on top, since they cost no node.
func (c *chaosRun) round(faults []chaosFault) {
	work := func() {
		goal := c.calls.Load() + 4 + c.rng.Int64N(12)
		c.v.Await("the users get on", func() bool { return c.calls.Load() >= goal || c.users.Err() != nil })
	}
	victims := c.victims(faults)
	for i, fault := range faults {
		if fault.name == "rolled back" {
			c.backUp(victims[i])
		}
	}
	work()
	var ends []func()
	for i, fault := range faults {
		c.t.Logf("node %d is %s", victims[i], fault.name)
		if end := fault.strike(c, victims[i]); end != nil {
			ends = append(ends, end)
		}
		work()
	}
	c.rotIndex()
	c.intrude()
	work()
	var left string
	if c.rng.IntN(2) == 0 {
		left = c.compact()
	}
	for _, end := range ends {
		end()
	}
	c.v.AwaitHealth()
	c.v.Must("scrub", c.v.Config) // rot that nothing has met must not add to the next round
	if left != "" {
		c.t.Logf("%s could not be deleted", left)
		c.v.Must("compact", c.v.Config)
		if _, err := os.Stat(left); !errors.Is(err, os.ErrNotExist) {
			c.t.Errorf("%s outlives its fault: %v", left, err)
		}
	}
}

// compact must succeed, but for deleting a failing entry. It then has to say just
// that, and the entry's path is returned.
func (c *chaosRun) compact() (left string) {
	r := c.v.Run("compact", c.v.Config)
	if r.Code == 0 {
		return ""
	}
	for id, brake := range c.brakes {
		if fault := brake.fault.Load(); fault != nil && fault.entry != "" {
			path := filepath.Join(c.v.Nodes[id], fault.entry)
			if r.Code == 1 && r.Stderr == fmt.Sprintf("lrcfs: node %d: remove %q: input/output error\n", id, path) {
				return path
			}
		}
	}
	c.t.Fatalf("compact: %s", r)
	return ""
}

// A chaosUser changes its files at random, and knows what they must hold.
type chaosUser struct {
	rng   *rand.Rand
	dir   string
	files [5][]byte
}

func (u *chaosUser) path(i int) string { return filepath.Join(u.dir, fmt.Sprint(i)) }

func (u *chaosUser) step() error {
	i := u.rng.IntN(len(u.files))
	f, err := os.OpenFile(u.path(i), os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	if u.rng.IntN(8) == 0 {
		u.files[i] = u.files[i][:u.rng.IntN(len(u.files[i])+1)]
		err = f.Truncate(int64(len(u.files[i])))
	} else {
		off, data := u.rng.IntN(min(len(u.files[i]), 1<<20)+1), make([]byte, 1+u.rng.IntN(1<<(12+u.rng.IntN(10))))
		_, _ = harness.Random(u.rng.Uint64()).Read(data) // it cannot fail
		u.files[i] = slices.Replace(u.files[i], off, min(off+len(data), len(u.files[i])), data...)
		_, err = f.WriteAt(data, int64(off))
	}
	if u.rng.IntN(3) > 0 {
		err = errors.Join(err, f.Sync())
	}
	return errors.Join(err, f.Close(), u.verify(u.rng.IntN(len(u.files))))
}

func (u *chaosUser) verify(i int) error {
	f, err := os.OpenFile(u.path(i), os.O_RDONLY|os.O_CREATE|unix.O_DIRECT, 0o644)
	if err != nil {
		return err
	}
	defer f.Close()
	got := make([]byte, len(u.files[i])+1)
	n, err := f.ReadAt(got, 0)
	if !errors.Is(err, io.EOF) || !bytes.Equal(got[:n], u.files[i]) {
		return errors.Join(fmt.Errorf("%s reads wrong: %d bytes of %d", f.Name(), n, len(u.files[i])), err)
	}
	return nil
}

func TestChaos(t *testing.T) {
	t.Parallel()
	harness.InEachFormat(t, harness.Options{Deadline: *chaosLength + 5*time.Minute}, testChaos)
}

func testChaos(t *testing.T, options harness.Options) {
	t.Logf("seed %d", *chaosSeed)
	v := harness.Prepare(t, options)
	c := &chaosRun{t: t, v: v, rng: rand.New(rand.NewPCG(*chaosSeed, 0)), brakes: map[int]*diskBrake{}, failed: map[string]int64{}}
	for id := range v.Nodes {
		c.disks = append(c.disks, plugDisk(t, v, id))
	}
	for _, id := range chaosBraked {
		c.brakes[id] = c.disks[id].addBrake()
	}
	c.rival = c.otherHost(options, true)
	tree := withColdIndex(t, v)

	running, stop := context.WithCancel(t.Context())
	group, running := errgroup.WithContext(running)
	c.users = running
	users := make([]*chaosUser, 2)
	for i := range users {
		u := &chaosUser{rng: rand.New(rand.NewPCG(*chaosSeed, uint64(i+1))), dir: v.At(fmt.Sprint("user", i))}
		harness.Check(t, os.Mkdir(u.dir, 0o755))
		users[i] = u
		group.Go(func() (err error) {
			for err == nil && running.Err() == nil {
				err = u.step()
				c.calls.Add(1)
				time.Sleep(100 * time.Millisecond) // repair yields to them
			}
			return err
		})
	}
	for end, first := time.Now().Add(*chaosLength), true; (first || time.Now().Before(end)) && running.Err() == nil; first = false {
		deck := slices.Clone(chaosFaults)
		c.rng.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		for faults := range slices.Chunk(deck, chaosTolerance) {
			c.round(faults)
		}
	}
	stop()
	harness.Check(t, group.Wait())
	rebuilds := strings.Count(v.Server().Output(), indexRebuilt)
	t.Logf("the users made %d changes; calls failed: %v; the index was rebuilt %d times", c.calls.Load(), c.failed, rebuilds)
	// An entry may be compacted away before it is met, but not every time in a long run.
	if c.failed["listings"] == 0 || c.failed["syncs"] == 0 || rebuilds == 0 || *chaosLength > 0 && c.failed["look-ups"] == 0 {
		t.Error("the mount never met one of the faults")
	}
	verify := func(on *harness.Volume) {
		tree.Verify(t, on.At("tree"))
		for _, u := range users {
			u.dir = on.At(filepath.Base(u.dir))
			for i := range u.files {
				harness.Check(t, u.verify(i))
			}
		}
	}
	verify(v)

	v.Unmount()
	v.Must("status", v.Config)
	v.CleanScrub()
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount()
	verify(v)

	// Where locks fail the second writer gets in, and the first may acknowledge no more.
	usurper := c.otherHost(options, false)
	v.Await("the second writer gets in between two commits", func() bool {
		err := usurper.TryMount()
		if err != nil && !strings.Contains(err.Error(), "has begun to write") {
			t.Fatal(err)
		}
		return err == nil
	})
	if harness.WriteRandom(v.At("late"), 1, 1000) == nil {
		t.Error("the first writer synced a file after the second had mounted")
	}
	v.Kill()
	verify(usurper)
}
