package integration

import (
	"io"
	"os"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
	"github.com/lrcfs/lrcfs/test/harness"
)

// s3Run is the cost of moving one file one way.
type s3Run struct {
	took       time.Duration
	requests   int
	downloaded int64
}

// s3WriteAndRead writes and syncs a file on a new volume, and reads it after a remount.
func s3WriteAndRead(b *testing.B, size int64, delay time.Duration) (write, read s3Run) {
	v := s3Prepare(b, harness.Options{Plain: true, Memory: true})
	v.Init()
	v.Mount()
	v.store.Inject(s3test.Delay(delay))
	measure := func(job func() error) s3Run {
		v.store.Traffic()
		start := time.Now()
		harness.Check(b, job())
		took, traffic := time.Since(start), v.store.Traffic()
		return s3Run{took, traffic.Requests(), traffic.Downloaded}
	}
	write = measure(func() error { return harness.WriteRandom(v.At("large"), 1, size) })
	v.Remount()
	var got uint64
	read = measure(func() error {
		f, err := os.Open(v.At("large"))
		if err != nil {
			return err
		}
		defer f.Close()
		got, err = harness.Digest(f)
		return err
	})
	if want, _ := harness.Digest(io.LimitReader(harness.Random(1), size)); got != want {
		b.Fatal("the file differs from what was written")
	}
	v.Unmount()
	v.store.Empty("")
	return write, read
}

// BenchmarkS3Latency compares the rates with and without 20 ms added to every request.
func BenchmarkS3Latency(b *testing.B) {
	size := *s3Mebibytes << 20
	var near, far [2]s3Run
	add := func(sums *[2]s3Run, delay time.Duration) {
		write, read := s3WriteAndRead(b, size, delay)
		for i, run := range []s3Run{write, read} {
			sums[i].took += run.took
			sums[i].requests += run.requests
			sums[i].downloaded += run.downloaded
		}
	}
	for b.Loop() {
		add(&near, 0)
		add(&far, 20*time.Millisecond)
	}
	b.ReportMetric(0, "ns/op")
	moved := float64(size) * float64(b.N)
	b.ReportMetric(float64(far[1].downloaded)/moved, "downloaded/read")
	for i, way := range []string{"write", "read"} {
		ratio := near[i].took.Seconds() / far[i].took.Seconds()
		b.ReportMetric(moved/1e6/near[i].took.Seconds(), way+"-MB/s")
		b.ReportMetric(moved/1e6/far[i].took.Seconds(), way+"-delayed-MB/s")
		b.ReportMetric(ratio, way+"-ratio")
		b.ReportMetric(float64(far[i].requests)/(moved/(1<<30)), way+"-requests/GiB")
		if ratio < 0.5 {
			b.Errorf("with the delay, a %s runs at %.2f of its rate without", way, ratio)
		}
	}
}
