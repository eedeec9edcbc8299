package integration

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

// The disk stays stopped throughout, so whatever waited for it would never end.
func TestHangingDisk(t *testing.T) {
	t.Parallel()
	prepare := func(t *testing.T, timeout string) (*harness.Volume, harness.Tree, func()) {
		v := harness.Prepare(t, harness.Options{Plain: true, Deadline: 2 * time.Minute})
		brake := plugDisk(t, v, 1).addBrake()
		want := fillNodes(t, v, `"node_timeout": "`+timeout+`"`)
		v.Remount()
		resume := brake.stop()
		t.Cleanup(resume)
		time.AfterFunc(2*time.Minute+time.Second, resume) // or a test that fails would never end
		return v, want, resume
	}
	t.Run("holds up no read", func(t *testing.T) {
		t.Parallel()
		v, want, _ := prepare(t, "1h")
		want.Verify(t, v.Mnt)
		v.Status()
	})
	t.Run("is left out of a commit and an unmount", func(t *testing.T) {
		t.Parallel()
		v, _, resume := prepare(t, "5s")
		harness.Check(t, harness.WriteRandom(v.At("new"), 5, 1<<20))
		awaitOffline(v, 1, "no answer")
		want := harness.Scan(t, v.Mnt)
		v.Must("unmount", v.Mnt)

		resume()
		v.Server().Wait()
		v.Mount()
		v.AwaitHealth()
		leanOnNode(t, v, 1, want)
	})
}

// BenchmarkReadsWithASlowNode reads pages at random, past the kernel's cache,
// while each read of one data node takes half a second.
func BenchmarkReadsWithASlowNode(b *testing.B) {
	const size, page = 256 << 20, 4096
	v := harness.Prepare(b, harness.Options{Plain: true})
	brake := plugDisk(b, v, 1).addBrake()
	v.Init()
	v.Mount()
	harness.Check(b, harness.WriteRandom(v.At("file"), 1, size))
	want, err := io.ReadAll(io.LimitReader(harness.Random(1), size))
	harness.Check(b, err)
	for _, delay := range []time.Duration{0, 500 * time.Millisecond} {
		brake.slow(0)
		v.Remount()
		brake.slow(delay)
		b.Run("delay="+delay.String(), func(b *testing.B) {
			f, err := os.OpenFile(v.At("file"), os.O_RDONLY|unix.O_DIRECT, 0)
			harness.Check(b, err)
			defer f.Close()
			rng, got := rand.New(rand.NewPCG(1, 1)), make([]byte, page)
			var waits []time.Duration
			for b.Loop() {
				off, start := rng.IntN(size/page)*page, time.Now()
				_, err := f.ReadAt(got, int64(off))
				waits = append(waits, time.Since(start))
				if err != nil || !bytes.Equal(got, want[off:][:page]) {
					b.Fatalf("the page at %d reads wrong (error %v)", off, err)
				}
			}
			slices.Sort(waits)
			b.ReportMetric(waits[len(waits)*99/100].Seconds()*1000, "p99-ms")
			b.ReportMetric(waits[len(waits)-1].Seconds()*1000, "max-ms")
		})
	}
	brake.slow(0)
}
