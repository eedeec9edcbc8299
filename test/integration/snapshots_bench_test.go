package integration

import (
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/test/harness"
)

var snapshotFiles = flag.Int("snapshot-files", 100_000, "how many files BenchmarkSnapshot makes")

// BenchmarkSnapshot times the three commands as a user runs them. Every file
// changes while the snapshot exists, which is the worst case for list and delete.
func BenchmarkSnapshot(b *testing.B) {
	v := harness.New(b, harness.Options{Plain: true, Deadline: time.Hour})
	eachFile := func(do func(path string) error) {
		for i := range *snapshotFiles {
			if i%1000 == 0 {
				harness.Check(b, os.MkdirAll(v.At(fmt.Sprint(i/1000)), 0o755))
			}
			harness.Check(b, do(v.At(fmt.Sprint(i/1000), fmt.Sprint(i))))
		}
		v.Sh("sync mnt")
	}
	write := func(path string) error { return os.WriteFile(path, []byte(path), 0o644) }
	eachFile(write)
	spent := map[string]time.Duration{}
	timed := func(verb string, name ...string) {
		start := time.Now()
		v.Must(append([]string{"snapshot", verb, v.Config}, name...)...)
		spent[verb] += time.Since(start)
	}
	for b.Loop() {
		timed("create", "s")
		eachFile(write)
		timed("list")
		timed("delete", "s")
	}
	for verb, d := range spent {
		b.ReportMetric(d.Seconds()/float64(b.N), verb+"-s")
	}
	b.ReportMetric(0, "ns/op") // mostly the writing of files
}
