package posix

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

const (
	coding = 2.52    // bytes on the nodes for a byte of data, in the default layout
	slack  = 4 * mib // the constant in the bound that docs/files.md states
)

// awaitBound waits until the nodes hold what the manual promises for an idle volume.
func awaitBound(v *harness.Volume, live int64) {
	v.Await("the nodes have shrunk", func() bool { return float64(harness.Size(v.Nodes...)) <= 1.5*coding*float64(live)+slack })
}

// fill appends Random(seed) to a file until that fails, which must be with
// ENOSPC. All that was taken must then sync.
func fill(path string, seed uint64, piece int) (int64, error) {
	f, err := os.Create(path)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	n, err := io.CopyBuffer(struct{ io.Writer }{f}, harness.Random(seed), make([]byte, piece))
	if !errors.Is(err, unix.ENOSPC) {
		return n, fmt.Errorf("want ENOSPC: %w", err)
	}
	return n, f.Sync()
}

func wantRandom(t *testing.T, path string, seed uint64, size int64) {
	t.Helper()
	f, err := os.Open(path)
	check(t, err)
	defer f.Close()
	got, err := harness.Digest(f)
	check(t, err)
	if want, _ := harness.Digest(io.LimitReader(harness.Random(seed), size)); got != want { // it cannot fail
		t.Fatalf("%s is not the %d bytes that were written", path, size)
	}
}

func wantQuietLog(t *testing.T, v *harness.Volume) {
	t.Helper()
	if log := v.Server().Output(); strings.Contains(log, `"level":"error"`) {
		t.Errorf("the server logged an error:\n%s", log)
	}
}

// smallVolume has all its nodes on one disk of that size.
func smallVolume(t *testing.T, size int64) *harness.Volume {
	t.Helper()
	v := harness.Prepare(t, quick)
	harness.Tmpfs(t, v.Path("nodes"), size)
	v.Init()
	v.Mount()
	return v
}

func TestDfIsWhatFits(t *testing.T) {
	t.Parallel()
	for name, disks := range map[string]func(*testing.T, *harness.Volume){
		"one small node": func(t *testing.T, v *harness.Volume) { harness.Tmpfs(t, v.Nodes[3], 4*mib) },
		"one disk":       func(t *testing.T, v *harness.Volume) { harness.Tmpfs(t, v.Path("nodes"), 40*mib) },
		"three share a disk": func(t *testing.T, v *harness.Volume) {
			harness.Tmpfs(t, v.Path("shared"), 12*mib)
			v.Nodes[0], v.Nodes[4], v.Nodes[9] = v.Path("shared", "0"), v.Path("shared", "4"), v.Path("shared", "9")
		},
		"with the index": func(t *testing.T, v *harness.Volume) {
			harness.Tmpfs(t, v.Path("nodes"), (40+64)*mib)
			v.Index = v.Path("nodes", "index")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.Prepare(t, quick)
			disks(t, v)
			v.Init()
			v.Mount()
			promised := available(t, v.Mnt)
			if promised < 12*mib || promised > 16*mib {
				t.Errorf("df offers %d bytes of about 16 MiB", promised)
			}
			var size int64
			for round := range uint64(2) { // the second starts right after rm
				var err error
				if round > 0 {
					check(t, os.Remove(v.At("f")))
				}
				size, err = fill(v.At("f"), round, 64*kib)
				check(t, err)
				if size < promised*97/100 || size > promised*103/100 {
					t.Fatalf("round %d: df promised %d bytes, and %d fit", round, promised, size)
				}
				if left := available(t, v.Mnt); left > promised/50 {
					t.Errorf("df offers %d bytes of a full volume", left)
				}
			}
			v.AwaitHealth()
			wantQuietLog(t, v)
			v.Remount()
			wantRandom(t, v.At("f"), 1, size)
			check(t, os.Remove(v.At("f")))
			v.Await("df shows the space again", func() bool { return available(t, v.Mnt) > promised*97/100 })
		})
	}
}

func TestManyWritersMeetTheEndTogether(t *testing.T) {
	t.Parallel()
	v := smallVolume(t, 60*mib)
	sizes := make([]int64, 48)
	var wg sync.WaitGroup
	for i := range sizes {
		check(t, os.WriteFile(v.At(fmt.Sprint(i)), nil, 0o644))
	}
	for i := range sizes {
		wg.Go(func() {
			var err error
			if sizes[i], err = fill(v.At(fmt.Sprint(i)), uint64(i), mib); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	wantQuietLog(t, v)
	v.Remount()
	for i, size := range sizes {
		wantRandom(t, v.At(fmt.Sprint(i)), uint64(i), size)
	}
}

// Each removal frees no whole segment, and its commit takes room.
func TestRemovalsDoNotUseUpTheReserve(t *testing.T) {
	t.Parallel()
	v := smallVolume(t, 40*mib)
	size, err := fill(v.At("f"), 1, 64*kib)
	check(t, err)
	f, err := os.OpenFile(v.At("f"), os.O_WRONLY, 0)
	check(t, err)
	defer f.Close()
	for range 2000 {
		size--
		check(t, errors.Join(f.Truncate(size), f.Sync()))
	}
	check(t, f.Close())
	wantQuietLog(t, v)
	v.Remount()
	wantRandom(t, v.At("f"), 1, size)
}

func TestFullVolumeTakesScatteredSpaceBack(t *testing.T) {
	t.Parallel()
	v := smallVolume(t, 30*mib)
	const piece = 50 * kib
	count := 0
	for ; ; count++ {
		if err := harness.WriteRandom(v.At(fmt.Sprint(count)), uint64(count), piece); err != nil {
			wantErrno(t, "the last file", err, unix.ENOSPC)
			break
		}
	}
	for i := 0; i < count; i += 2 {
		check(t, os.Remove(v.At(fmt.Sprint(i))))
	}
	size, err := fill(v.At("large"), 1, 64*kib)
	check(t, err)
	if size < int64(count)*piece*4/10 {
		t.Errorf("%d bytes fit after half of %d files went", size, count)
	}
	wantQuietLog(t, v)
	v.Remount()
	wantRandom(t, v.At("large"), 1, size)
	for i := 1; i < count; i += 2 {
		wantRandom(t, v.At(fmt.Sprint(i)), uint64(i), piece)
	}
}

func TestMetadataAloneFillsAVolume(t *testing.T) {
	t.Parallel()
	v := smallVolume(t, 40*mib)
	value := randomBytes(1, 20*kib)
	var err error
	for i := 0; err == nil; i++ {
		if err = os.Mkdir(v.At(fmt.Sprint(i)), 0o755); err == nil {
			err = unix.Setxattr(v.At(fmt.Sprint(i)), "user.a", value, 0)
		}
	}
	wantErrno(t, "the last one", err, unix.ENOSPC)
	v.Must("compact", v.Config)
	v.Sh(`rmdir mnt/*`)
	awaitBound(v, 0)
	wantQuietLog(t, v)
}

// occupy fills a disk, as another program would, until some bytes are left.
func occupy(t *testing.T, dir string, leave int64) (release func()) {
	t.Helper()
	f := create(t, dir+"/intruder")
	take := func() error { return unix.Fallocate(int(f.Fd()), 0, 0, available(t, dir)-leave) }
	err := take()
	for tries := 1; errors.Is(err, unix.ENOSPC) && tries < 10; tries++ {
		err = take() // the server wrote something after the room was measured
	}
	check(t, errors.Join(err, f.Close()))
	return func() { check(t, os.Remove(f.Name())) }
}

func TestNodeFilledByAnotherProgram(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, watched)
	harness.Tmpfs(t, v.Nodes[6], 16*mib)
	v.Init()
	v.Mount()
	check(t, harness.WriteRandom(v.At("old"), 1, 300*kib))
	f, data := create(t, v.At("new")), randomBytes(2, 2*mib)
	release := occupy(t, v.Nodes[6], 0)
	n, err := f.Write(data) // it is taken if the server has not looked yet
	wantErrno(t, "write and fsync", errors.Join(err, f.Sync()), unix.ENOSPC)
	v.Await("writes fail", func() bool { return errors.Is(os.WriteFile(v.At("more"), data[:1], 0o644), unix.ENOSPC) })
	wantRandom(t, v.At("old"), 1, 300*kib)

	release()
	check(t, errors.Join(f.Sync(), f.Close(), harness.WriteRandom(v.At("more"), 3, 300*kib)))
	v.Kill()
	v.Mount()
	wantContent(t, v.At("new"), data[:n])
	wantRandom(t, v.At("more"), 3, 300*kib)
	v.AwaitHealth()
	v.CleanScrub()
}

func TestFullIndexDisk(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]int64{"nearly": 10 * mib, "to the last byte": 0} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.Prepare(t, quick)
			harness.Tmpfs(t, v.Index, 100*mib)
			v.Init()
			v.Mount()
			want := harness.Fill(t, v.At("tree"), 7, 20)
			check(t, harness.WriteRandom(v.At("spare"), 1, 10))
			release := occupy(t, v.Index, leave)
			var err error
			v.Await("a write fails", func() bool {
				err = harness.WriteRandom(v.At("f"), 1, 1000)
				return err != nil
			})
			wantErrno(t, "the write", err, unix.ENOSPC)
			check(t, errors.Join(os.Remove(v.At("spare")), syncPath(v.Mnt)))
			want.Verify(t, v.At("tree"))

			v.Remount() // the disk is still full
			want.Verify(t, v.At("tree"))
			release()
			v.Await("writes work again", func() bool { return harness.WriteRandom(v.At("f"), 2, 1000) == nil })
			v.Remount()
			want.Verify(t, v.At("tree"))
			wantRandom(t, v.At("f"), 2, 1000)
			wantErrno(t, "the removed file", unix.Access(v.At("spare"), 0), unix.ENOENT)
		})
	}
}

func TestRewrittenFileShrinksUnasked(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int64{"in the journal": 200 * kib, "in the bulk log": 300 * kib} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.New(t, quick)
			for i := range uint64(99) {
				check(t, harness.WriteRandom(v.At("f"), i%2, size))
			}
			check(t, harness.WriteRandom(v.At("f"), 2, size))
			awaitBound(v, size)
			v.Remount()
			wantRandom(t, v.At("f"), 2, size)
			check(t, os.Remove(v.At("f")))
			awaitBound(v, 0)
		})
	}
}

// scatter writes a file of which half of every segment is then dead.
func scatter(t testing.TB, path string, live int64) {
	t.Helper()
	check(t, harness.WriteRandom(path, 1, 2*live))
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	check(t, err)
	for off := int64(0); off < 2*live; off += 512 * kib {
		check(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, 256*kib))
	}
	check(t, errors.Join(f.Sync(), f.Close()))
}

func TestGarbageIsRememberedAcrossMounts(t *testing.T) {
	t.Parallel()
	for _, end := range []string{"unmount", "kill"} {
		t.Run(end, func(t *testing.T) {
			t.Parallel()
			v := harness.New(t, quick)
			scatter(t, v.At("f"), 8*mib)
			want := harness.Scan(t, v.Mnt)
			if end == "kill" {
				v.Kill()
			} else {
				v.Unmount()
			}
			v.Mount()
			awaitBound(v, 8*mib)
			want.Verify(t, v.Mnt)
		})
	}
}

// BenchmarkIdleCompaction reports how long an idle volume takes to come within
// the bound after a gibibyte has died, spread over all its segments.
func BenchmarkIdleCompaction(b *testing.B) {
	for range b.N {
		b.StopTimer()
		v := harness.New(b, harness.Options{Plain: true, Deadline: 10 * time.Minute})
		scatter(b, v.At("f"), 1<<30)
		b.StartTimer()
		awaitBound(v, 1<<30)
	}
	b.ReportMetric(b.Elapsed().Seconds()/float64(b.N), "s/GiB")
}
