package integration

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/test/harness"
)

const (
	trafficFileSize = 128 << 20
	smallRead       = 4 << 10
	smallReads      = 4096
)

// Format 1 misses every limit of format 2, which shows that the counts can tell.
func TestReadsUseEveryDiskAndLittleOfIt(t *testing.T) {
	t.Parallel()
	harness.InEachFormat(t, harness.Options{Plain: true, Memory: true}, testReadTraffic)
}

func testReadTraffic(t *testing.T, o harness.Options) {
	v := harness.Prepare(t, o)
	harness.Tmpfs(t, v.Path("nodes"), 16<<30) // the size of segments goes by this, and not by the machine's memory
	v.Init(metricsAnyPort, `"scrub_every": "0"`)
	v.Mount()
	harness.Check(t, harness.WriteRandom(v.At("large"), 1, trafficFileSize))
	want, err := io.ReadAll(io.LimitReader(harness.Random(1), trafficFileSize))
	harness.Check(t, err)
	judge := func(what string, got, least, limit float64) {
		t.Helper()
		t.Logf("%s: %.3f", what, got)
		if got < least || (got <= limit) != (o.Format > 1) {
			t.Errorf("%s: it cannot be under %v, and the limit of format 2 is %v", what, least, limit)
		}
	}

	reads := countAtNodes(t, v, "node_reads_total", func() { readAtRandom(t, v.At("large"), want) })
	judge("node reads for each random read", sumOf(reads)/smallReads, 1, 1.3)
	judge("the busiest node's share of them", slices.Max(reads)/sumOf(reads), 0.1, 0.13)
	fetched := countAtNodes(t, v, "node_read_bytes_total", func() { readInOrder(t, v.At("large"), want) })
	judge("bytes fetched for each read in order", sumOf(fetched)/trafficFileSize, 1, 1.05)

	v.Unmount()
	var rebuilds []float64
	for id, node := range v.Nodes {
		r := rebuildNode(t, v, id)
		if slices.ContainsFunc(r.Helpers, func(helper format.NodeID) bool { return int(helper)/5 != id/5 }) {
			t.Errorf("node %d was rebuilt from nodes %v", id, r.Helpers)
		}
		rebuilds = append(rebuilds, float64(r.ReadBytes)/float64(harness.Size(node)))
	}
	judge(fmt.Sprintf("the dearest of the rebuilds %.3f", rebuilds), slices.Max(rebuilds), 2, 2.5)
}

// countAtNodes returns how much a metric of each node grows while work runs on a fresh mount.
//
// The limits are for nodes that answer in time. These are in memory, so only opening a file
// can be late, on a starved machine. A count is then taken again, whatever it was.
func countAtNodes(t *testing.T, v *harness.Volume, metric string, work func()) (growth []float64) {
	v.Await("a count that no hedged read disturbs", func() bool {
		v.Remount()
		address := metricsAddress(v, v.Server())
		before := scrapeMetrics(t, address)
		work()
		after := scrapeMetrics(t, address)
		growth = nil
		for id := range v.Nodes {
			name := fmt.Sprintf(`%s{node="%d"}`, metric, id)
			growth = append(growth, after.values[name]-before.values[name])
		}
		hedges := after.values["hedged_reads_total"] // one while it mounts makes later reads avoid a node
		if hedges > 0 {
			t.Logf("%v hedged reads brought %s to %.0f", hedges, metric, sumOf(growth))
		}
		return hedges == 0
	})
	return growth
}

func sumOf(values []float64) (sum float64) {
	for _, value := range values {
		sum += value
	}
	return sum
}

// readAtRandom reads one page from each of smallReads parts of the file, so that no node
// is busy by the luck of the draw. The kernel reads nothing ahead.
func readAtRandom(t *testing.T, path string, want []byte) {
	f, err := os.Open(path)
	harness.Check(t, err)
	defer f.Close()
	harness.Check(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_RANDOM))
	got, rng, pages := make([]byte, smallRead), rand.New(rand.NewPCG(1, 1)), len(want)/smallRead/smallReads
	for _, part := range rng.Perm(smallReads) {
		page := part*pages + rng.IntN(pages)
		if _, err := f.ReadAt(got, int64(page*smallRead)); err != nil || !bytes.Equal(got, want[page*smallRead:][:smallRead]) {
			t.Fatalf("page %d reads wrong (%v)", page, err)
		}
	}
}

func readInOrder(t *testing.T, path string, want []byte) {
	f, err := os.Open(path)
	harness.Check(t, err)
	defer f.Close()
	got := make([]byte, 128<<10) // as cat does
	for part := range slices.Chunk(want, len(got)) {
		if _, err := io.ReadFull(f, got); err != nil || !bytes.Equal(got, part) {
			t.Fatalf("the file reads wrong (%v)", err)
		}
	}
}
