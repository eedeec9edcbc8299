package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/test/harness"
)

// A changing is a volume that is about to be reshaped or refreshed. Its random
// rows come from a pipe that the test feeds, so the test can stop a copy part of
// the way, however fast the machine is.
type changing struct {
	*harness.Volume
	t       *testing.T
	next    string // the new configuration
	stalls  atomic.Pointer[func() bool]
	kept    harness.Tree // of the directory "kept", live and in the snapshot "before"
	dropped harness.Tree // of the directory "dropped", in that snapshot only
}

func newChanging(t *testing.T, o harness.Options, bytes int64) *changing {
	t.Helper()
	c := prepareChanging(t, o)
	feedPipe(t, c.Path("entropy"), stallingSource{c, harness.Random(0)})
	c.Init(`"entropy": "entropy"`)
	c.fill(bytes)
	t.Cleanup(c.release) // before the mount is stopped
	return c
}

// prepareChanging makes no volume and no pipe.
func prepareChanging(t *testing.T, o harness.Options) *changing {
	t.Helper()
	v := harness.Prepare(t, o)
	return &changing{Volume: v, t: t, next: v.Path("next.json")}
}

// fill mounts the volume, and gives it the files and the snapshot that verify expects.
func (c *changing) fill(bytes int64) {
	t := c.t
	t.Helper()
	c.Mount()
	harness.Fill(t, c.At("kept"), 5, 6)
	harness.Check(t, harness.WriteRandom(c.At("kept", "large"), 1, bytes))
	c.kept, c.dropped = harness.Scan(t, c.At("kept")), harness.Fill(t, c.At("dropped"), 6, 4)
	c.Must("snapshot", "create", c.Config, "before")
	c.Sh("rm -r mnt/dropped && sync mnt")
}

// A stallingSource gives nothing while its volume is to stall.
type stallingSource struct {
	c      *changing
	random io.Reader
}

func (s stallingSource) Read(p []byte) (int, error) {
	if stalls := s.c.stalls.Load(); stalls != nil && (*stalls)() {
		time.Sleep(20 * time.Millisecond)
		return 0, nil
	}
	return s.random.Read(p)
}

// feedPipe makes a FIFO, and fills it from an endless source until the test ends.
func feedPipe(t *testing.T, path string, source io.Reader) {
	harness.Check(t, unix.Mkfifo(path, 0o644))
	pipe, err := os.OpenFile(path, os.O_RDWR, 0)
	harness.Check(t, err)
	var feeder sync.WaitGroup
	feeder.Go(func() {
		chunk := make([]byte, 32<<10)
		for err := error(nil); err == nil; {
			n, _ := source.Read(chunk) // it cannot fail
			_, err = pipe.Write(chunk[:n])
		}
	})
	t.Cleanup(func() {
		pipe.Close()
		feeder.Wait()
	})
}

// stallPartWay lets the next copy write its first frame to a node, and no more.
// The function that it returns waits for that.
func (c *changing) stallPartWay(node string) (await func()) {
	since := uint64(time.Now().UnixMicro()) // epochs follow the clock
	var reached atomic.Bool
	stalls := func() bool {
		for id, size := range segmentSizesOn(node) {
			if id.Kind == format.KindData && id.Epoch > since && size > 100_000 {
				reached.Store(true)
			}
		}
		return reached.Load()
	}
	c.stalls.Store(&stalls)
	return func() { c.Await("the copy is under way", stalls) }
}

func (c *changing) release() { c.stalls.Store(nil) }

// segmentSizesOn lists a node's segments. It may be changing, or absent.
func segmentSizesOn(node string) map[format.SegmentID]int64 {
	sizes := map[format.SegmentID]int64{}
	entries, _ := os.ReadDir(node)
	for _, e := range entries {
		id, ok := format.ParseSegmentName(e.Name())
		if info, err := e.Info(); ok && err == nil {
			sizes[id] = info.Size()
		}
	}
	return sizes
}

// numberedNodes returns the locations of nodes from one number up to another.
func numberedNodes(v *harness.Volume, from, to int) (nodes []string) {
	for i := from; i < to; i++ {
		nodes = append(nodes, v.Path("nodes", fmt.Sprint(i)))
	}
	return nodes
}

func (c *changing) verify() {
	c.t.Helper()
	c.kept.Verify(c.t, c.At("kept"))
	c.kept.Verify(c.t, c.At(".snapshots", "before", "kept"))
	c.dropped.Verify(c.t, c.At(".snapshots", "before", "dropped"))
}

func (c *changing) pending() bool {
	_, err := os.Stat(c.Config + ".reshape")
	return err == nil
}

// arrived requires that the volume and its configuration have just these nodes.
func (c *changing) arrived(nodes []string) {
	c.t.Helper()
	cfg, err := config.Load(c.Config)
	harness.Check(c.t, err)
	if !slices.Equal(cfg.Nodes, nodes) || c.pending() {
		c.t.Fatalf("the configuration has %q, want %q; a reshape is pending: %t", cfg.Nodes, nodes, c.pending())
	}
	c.AwaitHealth()
	if status := c.Status(); status.Reshaping || len(status.Nodes) != len(nodes) {
		c.t.Fatalf("status: %+v", status)
	}
	c.Nodes = nodes
}

// survives unmounts, and requires that the volume can lose these nodes and its index.
func (c *changing) survives(positions ...int) {
	c.t.Helper()
	if got := c.Status().CanLose; got != len(positions) {
		c.t.Errorf("the volume can lose %d nodes, want %d", got, len(positions))
	}
	c.Unmount()
	c.DeleteNodes(positions...)
	harness.Check(c.t, os.RemoveAll(c.Index))
	c.Mount("-o", "ro")
	c.verify()
}

// setAside takes a node away as an unplugged disk would: nothing can be made in its place.
func setAside(t *testing.T, node string) (bringBack func()) {
	t.Helper()
	harness.Check(t, errors.Join(os.Rename(node, node+".away"), os.WriteFile(node, nil, 0o644)))
	return func() { harness.Check(t, errors.Join(os.Remove(node), os.Rename(node+".away", node))) }
}

func requireOnlyNames(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	harness.Check(t, err)
	if !slices.EqualFunc(entries, want, func(e os.DirEntry, name string) bool { return e.Name() == name }) {
		t.Fatalf("%s holds %v, want %q", dir, entries, want)
	}
}

// A checkingWriter writes and syncs small files, and reads earlier ones back from the nodes.
type checkingWriter struct {
	c      *changing
	synced atomic.Uint64 // files 1 to this one have been acknowledged
	atWork atomic.Bool
}

const checkedFileSize = 9000

func (w *checkingWriter) path(n uint64) string { return w.c.At(fmt.Sprint("written ", n)) }

func (w *checkingWriter) check(n uint64) error {
	f, err := os.Open(w.path(n))
	if err != nil {
		return err
	}
	defer f.Close()
	if err := unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED); err != nil {
		return err
	}
	got, err := io.ReadAll(f)
	if want, _ := io.ReadAll(io.LimitReader(harness.Random(n), checkedFileSize)); err == nil && !bytes.Equal(got, want) {
		w.c.t.Errorf("%s reads back wrong", filepath.Base(f.Name()))
	}
	return err
}

// start returns once a file has been written. stop returns what ended the writer early.
func (w *checkingWriter) start() (stop func() error) {
	var stopped atomic.Bool
	ended, first := make(chan error, 1), w.synced.Load()
	w.atWork.Store(true)
	go func() {
		var err error
		for ; err == nil && !stopped.Load(); time.Sleep(20 * time.Millisecond) {
			n := w.synced.Load() + 1
			if err = harness.WriteRandom(w.path(n), n, checkedFileSize); err == nil {
				w.synced.Store(n)
				err = errors.Join(w.check(n), w.check(n/2+1))
			}
		}
		w.atWork.Store(false)
		ended <- err
	}()
	w.c.Await("the writer is at work", func() bool { return w.synced.Load() > first || len(ended) > 0 })
	return func() error {
		stopped.Store(true)
		return <-ended
	}
}

func (w *checkingWriter) verify() {
	w.c.t.Helper()
	for n := range w.synced.Load() {
		harness.Check(w.c.t, w.check(n+1))
	}
}
