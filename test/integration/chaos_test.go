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
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

var (
	chaosLength = flag.Duration("chaos", 0, "how long TestChaos goes on, after each fault has had one turn")
	chaosSeed   = flag.Uint64("chaos-seed", 1, "the seed of TestChaos")
)

// chaosTolerance is how many nodes of the default layout may fail at once.
const chaosTolerance = 3

// A chaosFault strikes one node, and returns what ends it, if anything must.
type chaosFault struct {
	name   string
	strike func(c *chaosRun, id int) (end func())
}

var chaosFaults = []chaosFault{
	{"deleted", func(c *chaosRun, id int) func() {
		c.v.DeleteNodes(id)
		return nil
	}},
	{"rotted", func(c *chaosRun, id int) func() {
		c.spoil(id, func(f *os.File, size int64) error {
			_, err := io.CopyN(io.NewOffsetWriter(f, c.rng.Int64N(size)), harness.Random(c.rng.Uint64()), 1)
			return err
		})
		return nil
	}},
	{"truncated", func(c *chaosRun, id int) func() {
		c.spoil(id, func(f *os.File, size int64) error { return f.Truncate(c.rng.Int64N(size)) })
		return nil
	}},
	{"rolled back", func(c *chaosRun, id int) func() {
		d := c.disks[id]
		harness.Check(c.t, unix.Renameat2(unix.AT_FDCWD, d.node()+".old", unix.AT_FDCWD, d.node(), unix.RENAME_EXCHANGE))
		return nil
	}},
	{"slowed", func(c *chaosRun, id int) func() {
		c.brakes[id].slow(time.Duration(20+c.rng.IntN(300)) * time.Millisecond)
		return func() { c.brakes[id].slow(0) }
	}},
	{"unplugged", func(c *chaosRun, id int) func() {
		c.disks[id].unplug()
		return c.disks[id].plug
	}},
}

type chaosRun struct {
	t      *testing.T
	v      *harness.Volume
	rng    *rand.Rand
	disks  []*nodeDisk
	brakes map[int]*diskBrake
	calls  atomic.Int64 // that the users have completed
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
func (c *chaosRun) round(users context.Context, faults []chaosFault) {
	work := func() {
		goal := c.calls.Load() + 4 + c.rng.Int64N(12)
		c.v.Await("the users get on", func() bool { return c.calls.Load() >= goal || users.Err() != nil })
	}
	braked := []int{1, 8}[c.rng.IntN(2)]
	victims := slices.DeleteFunc(c.rng.Perm(len(c.disks)), func(id int) bool { return id == braked })[:len(faults)]
	for i, fault := range faults {
		switch fault.name {
		case "slowed":
			victims[i] = braked
		case "rolled back":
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
	if c.rng.IntN(2) == 0 {
		c.v.Must("compact", c.v.Config)
	}
	for _, end := range ends {
		end()
	}
	c.v.AwaitHealth()
	c.v.Must("scrub", c.v.Config) // rot that nothing has met must not add to the next round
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
	t.Logf("seed %d", *chaosSeed)
	v := harness.Prepare(t, harness.Options{Deadline: *chaosLength + 5*time.Minute})
	c := &chaosRun{t: t, v: v, rng: rand.New(rand.NewPCG(*chaosSeed, 0)), brakes: map[int]*diskBrake{}}
	for id := range v.Nodes {
		c.disks = append(c.disks, plugDisk(t, v, id))
	}
	c.brakes[1], c.brakes[8] = c.disks[1].addBrake(), c.disks[8].addBrake()
	v.Init()
	v.Mount()

	running, stop := context.WithCancel(t.Context())
	group, running := errgroup.WithContext(running)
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
			c.round(running, faults)
		}
	}
	stop()
	harness.Check(t, group.Wait())
	t.Logf("the users made %d changes", c.calls.Load())

	v.Unmount()
	v.Must("status", v.Config)
	v.CleanScrub()
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount()
	for _, u := range users {
		for i := range u.files {
			harness.Check(t, u.verify(i))
		}
	}
}
