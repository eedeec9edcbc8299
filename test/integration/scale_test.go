package integration

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

// counter returns a figure of a process from /proc, or 0 once that has gone.
func counter(p *harness.Process, file, label string) int64 {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.PID(), file))
	_, rest, _ := strings.Cut(string(text), label+":")
	n, _ := strconv.ParseInt(strings.Fields(rest + " 0")[0], 10, 64)
	return n
}

func written(p *harness.Process) int64 { return counter(p, "io", "wchar") }

func TestRefreshThatIsKilledGoesOnWhereItWas(t *testing.T) {
	t.Parallel()
	const size = 400 << 20
	v := harness.Prepare(t, harness.Options{Plain: true, Memory: true})
	v.Init(`"repair_rate": "100MB/s"`)
	v.Mount()
	harness.Check(t, harness.WriteRandom(v.At("f"), 1, size))
	tree := harness.Scan(t, v.Mnt)
	v.Unmount()
	whole, refresh := harness.Size(v.Nodes...), v.Start("refresh", v.Config)
	v.Await("status shows the time left", func() bool { return written(refresh) > whole/10 && v.Status().Copy != nil })
	v.Await("half is copied", func() bool { return written(refresh) > whole/2 })
	refresh.Signal(syscall.SIGKILL)
	refresh.Wait()
	v.Mount()
	v.Await("the refresh has ended", func() bool { return !v.Status().Reshaping })
	if rest := written(v.Server()); rest > whole*4/5 {
		t.Errorf("the rest took %d bytes of %d", rest, whole)
	}
	tree.Verify(t, v.Mnt)
}

func TestWriteToAFullVolumeWaitsOnlyForTheRoomThatItNeeds(t *testing.T) {
	t.Parallel()
	const disk = 600 << 20
	v := harness.Prepare(t, harness.Options{Plain: true})
	harness.Tmpfs(t, v.Path("nodes"), disk)
	v.Init()
	v.Mount()
	write := func(i int) error { return harness.WriteRandom(v.At(fmt.Sprint(i)), uint64(i), 256<<10) }
	files := 0
	for ; write(files) == nil; files++ {
	}
	for i := 0; i < files; i += 7 {
		harness.Check(t, os.Remove(v.At(fmt.Sprint(i))))
	}
	for i := range files / 14 {
		before := written(v.Server())
		harness.Check(t, write(files+1+i))
		if spent := written(v.Server()) - before; spent > disk/8 {
			t.Fatalf("one write waited for %d bytes to be written", spent)
		}
	}
}

// aged makes a file of 32 MiB whose pages lie in no order.
func aged(t *testing.T, path string) *os.File {
	f, err := os.Create(path)
	harness.Check(t, err)
	t.Cleanup(func() { f.Close() })
	page, random := make([]byte, 4096), harness.Random(1)
	for i := range int64(agedSize / 4096) {
		_, readErr := random.Read(page)
		_, err := f.WriteAt(page, i*2731*4096%agedSize)
		harness.Check(t, errors.Join(readErr, err))
	}
	harness.Check(t, f.Sync())
	return f
}

const agedSize = 32 << 20

func TestAgedImageReadsLikeANewOneAfterCompact(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Plain: true, Memory: true})
	harness.Check(t, aged(t, v.At("image")).Close())
	tree := harness.Scan(t, v.Mnt)
	v.Must("compact", v.Config)
	v.Remount()
	before := counter(v.Server(), "io", "syscr")
	tree.Verify(t, v.Mnt)
	if calls := (counter(v.Server(), "io", "syscr") - before) / (agedSize >> 20); calls > 100 {
		t.Errorf("it takes %d calls for a MiB", calls)
	}
}

func TestTruncatingAnAgedImageTakesManyCommits(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Plain: true, Memory: true})
	seed := aged(t, v.At("seed"))
	image, err := os.Create(v.At("image"))
	harness.Check(t, err)
	for range 128 {
		_, err := unix.CopyFileRange(int(seed.Fd()), new(int64), int(image.Fd()), nil, agedSize, 0)
		harness.Check(t, err)
	}
	harness.Check(t, errors.Join(seed.Close(), image.Close()))
	v.Must("snapshot", "create", v.Config, "s")
	v.Remount()
	before := harness.Size(v.Nodes...)
	harness.Check(t, os.Truncate(v.At("image"), 0))
	// Were it one transaction, none of it could be on the nodes yet.
	if grown := harness.Size(v.Nodes...) - before; grown < 2<<20 {
		t.Errorf("the nodes have grown by %d bytes", grown)
	}
	v.Sh(`test ! -s mnt/image; cmp -i 0:$((127 << 25)) mnt/seed mnt/.snapshots/s/image`)
}

func TestLargeVolumeStaysReadableOnReadOnlyDisks(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 3})
	harness.Tmpfs(t, v.Path("nodes"), 0)
	v.Init()
	v.Mount()
	tree := harness.Fill(t, v.Mnt, 1, 5)
	v.Unmount()
	v.Sh("for n in nodes/*; do (cd $n; seq 20000 | xargs touch); done; mount -o remount,ro nodes")
	v.Mount("-o", "ro")
	v.Await("the nodes have been listed", func() bool { return !v.Status().Listing })
	tree.Verify(t, v.Mnt)
	if log := v.Server().Output(); strings.Contains(log, "node is offline") {
		t.Error(log)
	}
}
