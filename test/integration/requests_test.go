package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
	"github.com/lrcfs/lrcfs/test/harness"
	"github.com/lrcfs/lrcfs/test/tamper"
)

var billedFor = flag.Duration("billed-for", 31*time.Minute, "how long BenchmarkRequests counts")

// asInitWrites makes a volume on ten prefixes, with the configuration that init writes.
func asInitWrites(t testing.TB, d s3test.Dialect) s3Volume {
	store := s3test.Speaking(t, d)
	v := s3Volume{harness.Prepare(t, harness.Options{Plain: true, Deadline: *billedFor + 5*time.Minute}), store}
	v.Env = s3test.Env()
	for i := range v.Nodes {
		v.Nodes[i] = store.Location(fmt.Sprint(i))
	}
	v.Must(append([]string{"init", v.Config}, v.Nodes...)...)
	v.Mount()
	return v
}

func TestS3SmallFilesTakeAGetEach(t *testing.T) {
	t.Parallel()
	const files = 1000
	for _, size := range []int{100, 10_000} { // the first all go inline in one commit
		v := asInitWrites(t, s3test.Conditional)
		for i := range files {
			harness.Check(t, os.WriteFile(v.At(fmt.Sprint(i)), make([]byte, size), 0o644))
		}
		v.Remount()
		v.store.Traffic()
		for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(files) {
			_, err := os.ReadFile(v.At(fmt.Sprint(i)))
			harness.Check(t, err)
		}
		each := float64(v.store.Traffic().Requests()) / files
		if t.Logf("%.3f requests for each file of %d bytes", each, size); each > 1.5 {
			t.Error("want 1.5 at most")
		}
		v.Unmount()
	}
}

func (v s3Volume) rebuildAndAwaitCheck(id int) {
	const done = "checked what was rebuilt"
	before := strings.Count(v.Server().Output(), done)
	v.empty(id)
	v.AwaitHealth()
	v.Await("the node is checked", func() bool { return strings.Count(v.Server().Output(), done) > before })
}

func TestS3CheckOfARebuiltNodeReadsLittle(t *testing.T) {
	t.Parallel()
	v := asInitWrites(t, s3test.Conditional)
	harness.Check(t, harness.WriteRandom(v.At("large"), 1, *s3Mebibytes<<20))
	_, size := v.segments(0)
	// A repair reads 2 or 3 times the node. Its check reads the node, and for parity four more.
	for id, limit := range map[int]float64{0: 2 + 1, 1: 2 + 1, 3: 3 + 5} {
		v.store.Traffic()
		v.rebuildAndAwaitCheck(id)
		ratio := float64(v.store.Traffic().Downloaded) / float64(size)
		if t.Logf("node %d: %.2f times its size was downloaded", id, ratio); ratio > limit+0.3 {
			t.Errorf("want %.0f", limit)
		}
	}
}

func TestS3CheckOfARebuiltNodeFindsALyingHelper(t *testing.T) {
	t.Parallel()
	for _, id := range []int{0, 1, 3} { // random rows, data and parity
		v := asInitWrites(t, s3test.Conditional)
		harness.Check(t, harness.WriteRandom(v.At("large"), 1, 1<<20))
		files, _ := v.segments(2)
		for name, file := range files {
			if strings.HasSuffix(name, ".data") {
				_, err := tamper.Fault{Chosen: tamper.Stripe(3), Lie: true}.Apply(v.store.Get("2/"+format.IdentityName), name, file)
				harness.Check(t, err)
				v.store.Put("2/"+name, file)
			}
		}
		v.rebuildAndAwaitCheck(id)
		if !strings.Contains(v.Server().Output(), "a node altered its shares") {
			t.Errorf("rebuilding node %d, the lie went unnoticed", id)
		}
		v.CleanScrub()
		v.Unmount()
	}
}

// BenchmarkRequests counts what idle mounts, and those that get a line a second, send in an hour.
func BenchmarkRequests(b *testing.B) {
	dialects := []s3test.Dialect{s3test.Conditional, s3test.Ignoring}
	var idle, busy []s3Volume
	var logs []*os.File
	for _, d := range dialects {
		idle, busy = append(idle, asInitWrites(b, d)), append(busy, asInitWrites(b, d))
		log, err := os.Create(busy[len(busy)-1].At("log"))
		harness.Check(b, err)
		defer log.Close()
		logs = append(logs, log)
	}
	for i := range dialects {
		idle[i].store.Traffic()
		busy[i].store.Traffic()
	}
	for end := time.Now().Add(*billedFor); time.Now().Before(end); time.Sleep(time.Second) {
		for _, log := range logs {
			_, err := fmt.Fprintln(log, time.Now(), "nothing has happened")
			harness.Check(b, err)
		}
	}
	b.ReportMetric(0, "ns/op")
	for i, d := range dialects {
		hourly := func(name string, n int) float64 {
			b.ReportMetric(float64(n)/billedFor.Hours(), fmt.Sprint(d, "-", name, "/h"))
			return float64(n) / billedFor.Hours()
		}
		quiet, logging := idle[i].store.Traffic(), busy[i].store.Traffic()
		hourly("idle-puts", quiet.Puts)
		hourly("idle-lists", quiet.Lists)
		hourly("logging-gets", logging.Gets)
		hourly("logging-lists", logging.Lists)
		if all, puts := hourly("idle-requests", quiet.Requests()), hourly("logging-puts", logging.Puts); all > 600 || puts > 1500 {
			b.Errorf("%s: %.0f requests when idle and %.0f puts when logging; want 600 and 1,500 at most", d, all, puts)
		}
	}
}
