package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

const (
	trafficFileSize = 128 << 20
	smallRead       = 4 << 10
	smallReads      = 4096
)

// A trafficFigure is worked out from a count for each node.
type trafficFigure struct {
	name         string
	least, limit float64 // under the least, a cache has answered or reads go uncounted
	of           func(counts []float64) float64
}

var (
	readsPerSmallRead = trafficFigure{"node reads for each random read", 1, 1.3, func(c []float64) float64 { return sumOf(c) / smallReads }}
	busiestShare      = trafficFigure{"the busiest node's share", 0.1, 0.13, func(c []float64) float64 { return slices.Max(c) / sumOf(c) }}
	fetchedInOrder    = trafficFigure{"fetched for each byte read in order", 1, 1.05, func(c []float64) float64 { return sumOf(c) / trafficFileSize }}
	dearestRebuild    = trafficFigure{"read for each byte rebuilt, at worst", 2, 2.5, slices.Max[[]float64]}
)

// check has format 1 miss the limit, which shows that the counts can tell.
func (f trafficFigure) check(t *testing.T, format int, counts []float64) error {
	got := f.of(counts)
	t.Logf("%s: %.3f", f.name, got)
	if got >= f.least && (got <= f.limit) == (format > 1) {
		return nil
	}
	return fmt.Errorf("%s: %.3f, from %v; the limit of format 2 is %v", f.name, got, counts, f.limit)
}

func TestReadsUseEveryDiskAndLittleOfIt(t *testing.T) {
	t.Parallel()
	want := make([]byte, trafficFileSize)
	_, _ = harness.Random(1).Read(want) // it cannot fail
	harness.InEachFormat(t, harness.Options{Plain: true, Memory: true}, func(t *testing.T, o harness.Options) {
		v := harness.Prepare(t, o)
		harness.Tmpfs(t, v.Path("nodes"), 16<<30) // the size of segments goes by this, and not by the machine's memory
		v.Init(metricsAnyPort, `"scrub_every": "0"`)
		v.Mount()
		harness.Check(t, os.WriteFile(v.At("large"), want, 0o644))

		countAtNodes(t, v, "node_reads_total", func() { readAtRandom(t, v.At("large"), want) }, func(counts []float64) error {
			return errors.Join(readsPerSmallRead.check(t, o.Format, counts), busiestShare.check(t, o.Format, counts))
		})
		countAtNodes(t, v, "node_read_bytes_total", func() { readInOrder(t, v.At("large"), want) }, func(counts []float64) error {
			return fetchedInOrder.check(t, o.Format, counts)
		})
		v.Unmount()
		harness.Check(t, dearestRebuild.check(t, o.Format, rebuildCosts(t, v)))
	})
}

// countAtNodes checks how much a metric of each node grows while work runs on a fresh mount.
//
// The limits are for nodes that answer in time. These are in memory, so only opening a file
// can be late, on a starved machine. A count that fails after a hedged read is taken again.
func countAtNodes(t *testing.T, v *harness.Volume, metric string, work func(), check func(growth []float64) error) {
	var failure error
	v.Await("a count that no hedged read spoils", func() bool {
		v.Remount()
		address := metricsAddress(v, v.Server())
		before := scrapeMetrics(t, address)
		work()
		after := scrapeMetrics(t, address)
		var growth []float64
		for id := range v.Nodes {
			name := fmt.Sprintf(`%s{node="%d"}`, metric, id)
			growth = append(growth, after.values[name]-before.values[name])
		}
		hedges := after.values["hedged_reads_total"] // one while it mounts makes later reads avoid a node
		t.Logf("after %v hedged reads:", hedges)
		failure = check(growth)
		return failure == nil || hedges == 0
	})
	if failure != nil {
		t.Error(failure)
	}
}

// rebuildCosts returns what the rebuild of each node reads from its group, in its own size.
func rebuildCosts(t *testing.T, v *harness.Volume) (costs []float64) {
	for id, node := range v.Nodes {
		size := harness.Size(node)
		v.DeleteNodes(id)
		r, code := harness.JSON[service.RepairResult](v, "repair", v.Config, "--node", fmt.Sprint(id))
		stranger := func(helper format.NodeID) bool { return int(helper)/5 != id/5 }
		if code != 0 || harness.Size(node) != size || slices.ContainsFunc(r.Helpers, stranger) {
			t.Fatalf("node %d of %d bytes: exit %d, %+v", id, size, code, r)
		}
		costs = append(costs, float64(r.ReadBytes)/float64(size))
	}
	v.CleanScrub()
	return costs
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
