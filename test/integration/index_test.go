package integration

import (
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

// indexRebuilt is what a mount logs when it finds its index damaged.
const indexRebuilt = "rebuilding the index from the nodes"

// withColdIndex mounts a volume whose index is on its disk, and not yet read.
func withColdIndex(t *testing.T, v *harness.Volume) harness.Tree {
	v.Init()
	v.Mount()
	v.Sh(`mkdir mnt/tree; for i in $(seq 400); do echo "contents of $i" >mnt/tree/$i; done`)
	want := harness.Scan(t, v.At("tree"))
	v.Remount()
	return want
}

func TestIndexRotsUnderAMount(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true})
	want, rng := withColdIndex(t, v), rand.New(rand.NewPCG(1, 2))
	for _, rot := range ledgertest.Rots {
		t.Log(rot.Name)
		harness.Check(t, rot.Do(rng, ledgertest.IndexFiles(v.Index)[0]))
		want.Verify(t, v.At("tree"))
		v.Sh(`echo more >>mnt/tree/7 && sync mnt/tree/7`)
		want = harness.Scan(t, v.At("tree"))
		v.Remount()
	}
	v.Unmount()
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount()
	want.Verify(t, v.At("tree"))
}

func TestScrubChecksTheIndex(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true})
	want, rng := withColdIndex(t, v), rand.New(rand.NewPCG(1, 2))
	flipBit := func() { harness.Check(t, ledgertest.Rots[0].Do(rng, ledgertest.IndexFiles(v.Index)[0])) }
	wantRebuilt := func(rebuilt bool) {
		t.Helper()
		if r, code := harness.JSON[service.ScrubResult](v, "scrub", v.Config); code != 0 || r.IndexRebuilt != rebuilt {
			t.Errorf("exit %d, %+v; want the index rebuilt: %v", code, r, rebuilt)
		}
	}
	wantRebuilt(false) // which leaves every block in the cache
	flipBit()
	wantRebuilt(true)
	wantRebuilt(false)
	flipBit()
	v.Expect(0, "The index was damaged", "scrub", v.Config)
	want.Verify(t, v.At("tree"))
}

func TestReadOnlyIndexDisk(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true})
	harness.Tmpfs(t, v.Index, 100<<20)
	want := withColdIndex(t, v)
	v.Unmount()
	harness.Check(t, unix.Mount("", v.Index, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	for _, index := range []string{"saved", "stale"} {
		v.Mount()
		want.Verify(t, v.At("tree"))
		v.Sh(`echo more >>mnt/tree/7`)
		want = harness.Scan(t, v.At("tree"))
		v.Unmount()
		if log := v.Server().Output(); !strings.Contains(log, "keeping the index in memory") {
			t.Errorf("with a %s index there is no warning in:\n%s", index, log)
		}
	}
}

func TestScheduledScrubChecksTheIndex(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true, Deadline: time.Minute})
	want := withColdIndex(t, v)
	v.WriteConfig(v.Config, v.Nodes, `"scrub_every": "1s"`)
	v.Remount()
	v.Must("scrub", v.Config) // which leaves every block in the cache, so that no read meets the damage
	harness.Check(t, ledgertest.Rots[0].Do(rand.New(rand.NewPCG(1, 2)), ledgertest.IndexFiles(v.Index)[0]))
	scrubs := func() int { return strings.Count(v.Server().Output(), "scrub ended") }
	before := scrubs()
	v.Await("a whole scrub has run since the damage", func() bool { return scrubs() >= before+2 })
	if log := v.Server().Output(); strings.Count(log, indexRebuilt) != 1 {
		t.Errorf("want the index rebuilt once, and the log has:\n%s", log)
	}
	want.Verify(t, v.At("tree"))
}

// The index may be the last whole copy of the metadata.
func TestFailedMountDeletesNoIndex(t *testing.T) {
	t.Parallel()
	options := harness.Options{Nodes: 4, Memory: true, Plain: true, Ordinary: true, Deadline: time.Minute}
	v, other := harness.Prepare(t, options), harness.Prepare(t, options)
	other.Init()
	v.Init()
	v.Mount()
	v.Sh("echo kept >mnt/file")
	v.Unmount()
	v.WriteConfig(v.Path("short.json"), v.Nodes[:3])
	v.WriteConfig(v.Path("foreign.json"), other.Nodes)
	v.Sh("mkdir shut; chmod 555 shut; cp -a nodes saved")
	want := v.Sh("cksum index/*/*.sst")
	expectTables := func(after string) {
		t.Helper()
		got := v.Sh("cksum index/*/*.sst || true")
		for table := range strings.Lines(want) { // a mount that fails late may add one
			if !strings.Contains(got, table) {
				t.Fatalf("after %s the index lacks %sand has:\n%s", after, table, got)
			}
		}
	}

	for _, c := range []struct {
		why, before, config, at string
		code                    int
		says                    string
	}{
		{"too few nodes", "rm -r nodes/[012]", "vol.json", "mnt", 1, "node 0"},
		{"no journal", "rm nodes/*/*.journal", "vol.json", "mnt", 1, "journal"},
		{"no keys", "rm nodes/*/*.keys", "vol.json", "mnt", 1, "keys"},
		{"a wrong list of nodes", "true", "short.json", "mnt", 2, "it lists 3 nodes"},
		{"another volume that is broken", "rm " + other.Path("nodes") + "/*/*.journal", "foreign.json", "mnt", 1, "journal"},
		{"a mount point that the kernel refuses", "true", "vol.json", "shut", 1, "shut"},
	} {
		v.Sh("rm -r nodes; cp -a saved nodes; " + c.before)
		v.Expect(c.code, c.says, "mount", "-f", v.Path(c.config), v.Path(c.at))
		expectTables(c.why)
	}
	v.Mount()
	expectSameText(t, "the file", v.Sh("cat mnt/file"), "kept\n")
	expectTables("a good mount, which would have replaced an index that it could not use")
}
