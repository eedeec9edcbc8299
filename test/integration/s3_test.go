package integration

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

var s3Mebibytes = flag.Int64("s3-mib", 18, "size of the large file in the tests over S3")

// An s3Volume has node i under the prefix i of one bucket.
type s3Volume struct {
	*harness.Volume
	store *s3test.Server
}

// s3Prepare leaves the nodes at the given positions as directories.
func s3Prepare(t testing.TB, o harness.Options, directories ...int) s3Volume {
	t.Helper()
	store := s3test.New(t) // first, so that it outlasts the mount
	v := s3Volume{harness.Prepare(t, o), store}
	v.Env = s3test.Env()
	for i := range v.Nodes {
		if !slices.Contains(directories, i) {
			v.Nodes[i] = store.Location(fmt.Sprint(i))
		}
	}
	return v
}

func (v s3Volume) empty(positions ...int) {
	for _, i := range positions {
		v.store.Empty(fmt.Sprint(i, "/"))
	}
}

func (v s3Volume) segments(position int) (files map[string][]byte, size int64) {
	prefix, files := fmt.Sprint(position, "/"), map[string][]byte{}
	for name, length := range v.store.Objects(prefix) {
		if _, ok := format.ParseSegmentName(name); ok {
			files[name], size = v.store.Get(prefix+name), size+length
		}
	}
	return files, size
}

// s3Storm spoils one request in seven. Stalls are few, since each is waited out.
func s3Storm() *s3test.Weather {
	isPut := func(r *http.Request) bool { return r.Method == http.MethodPut }
	isRead := func(r *http.Request) bool { return r.Header.Get("Range") != "" }
	return &s3test.Weather{Every: 7, Faults: []s3test.Fault{
		s3test.Busy, s3test.Cut, s3test.When(isPut, s3test.Once(s3test.Hang)),
		s3test.Drop, s3test.When(isRead, s3test.Once(s3test.Stall)),
	}}
}

func TestS3TreeAndLargeFileComeBackInAStorm(t *testing.T) {
	t.Parallel()
	v, storm, size := s3Prepare(t, harness.Options{Plain: true}), s3Storm(), *s3Mebibytes<<20
	// These sort before our own names, which are thus not on a listing's first page.
	const strangers = 1010
	for i := range strangers {
		v.store.Put(fmt.Sprint("4/-", i), nil)
	}
	v.store.Inject(storm.Fault)
	v.Init()
	v.Mount()
	harness.Check(t, harness.WriteRandom(v.At("large"), 1, size))
	var stored int64
	for _, length := range v.store.Objects("") {
		stored += length
	}
	if ratio := float64(stored) / float64(size); ratio > 2.6 {
		t.Errorf("the nodes hold %.3f times the file's size", ratio)
	}
	want := addTreeAndCheckLarge(t, v.Volume, 40, size)

	v.Remount()
	want.Verify(t, v.Mnt)

	v.Unmount()
	v.empty(0, 1, 2)
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount()
	want.Verify(t, v.Mnt)
	v.Must("repair", v.Config)
	v.CleanScrub()
	v.AwaitHealth()
	if left := len(v.store.Objects("4/-")); left != strangers || storm.Spoiled() < 4*len(storm.Faults) {
		t.Errorf("%d of the other objects are left, and %d requests met a fault", left, storm.Spoiled())
	}
}

func TestS3EmptiedNodeComesBackUnasked(t *testing.T) {
	t.Parallel()
	v := s3Prepare(t, harness.Options{})
	v.Init()
	v.Mount()
	harness.Fill(t, v.At("before"), 2, 15)
	harness.Check(t, harness.WriteRandom(v.At("synced"), 2, 300_000))
	v.empty(1)
	harness.Check(t, harness.WriteRandom(v.At("during"), 3, 300_000))
	v.Await("the node is rebuilt", func() bool { return strings.Contains(v.Server().Output(), "node 1 is ok") })
	v.AwaitHealth()
	want := harness.Scan(t, v.Mnt)

	v.Unmount()
	v.empty(0, 2, 3) // the rest of its group cannot do without it
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount("-o", "ro")
	want.Verify(t, v.Mnt)
}

func TestS3RepairDownloadsOnlyItsRows(t *testing.T) {
	t.Parallel()
	v := s3Prepare(t, harness.Options{Plain: true})
	v.Init()
	v.Mount()
	harness.Check(t, harness.WriteRandom(v.At("large"), 3, *s3Mebibytes<<20))
	v.Unmount()

	for id, limit := range []float64{2.2, 2.2, 2.2, 3.2} {
		want, size := v.segments(id)
		v.empty(id)
		var reads atomic.Int64
		v.store.Inject(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			if r.Header.Get("Range") != "" && strings.HasSuffix(r.URL.Path, ".data") {
				reads.Add(1)
			}
			store.ServeHTTP(w, r)
		})
		v.store.Traffic()
		v.Must("repair", v.Config, "--node", fmt.Sprint(id))
		traffic := v.store.Traffic()
		ratio := float64(traffic.Downloaded) / float64(size)
		t.Logf("node %d of %d bytes: downloaded %.3f times that, in %d reads of data and %d requests in all",
			id, size, ratio, reads.Load(), traffic.Requests())
		got, _ := v.segments(id)
		data := 0
		for name := range want {
			if !bytes.Equal(got[name], want[name]) {
				t.Errorf("node %d: %s differs", id, name)
			}
			if strings.HasSuffix(name, ".data") {
				data++
			}
		}
		// An object takes its header, and two runs from each of four helpers.
		if ratio > limit || reads.Load() > 9*int64(data) {
			t.Errorf("node %d: the limits are %.1f times its size, and %d reads of data", id, limit, 9*data)
		}
	}
}

func TestS3ForbiddenStoreIsOfflineAndLeftAlone(t *testing.T) {
	t.Parallel()
	v := s3Prepare(t, harness.Options{Plain: true})
	v.Init()
	v.Mount()
	want := harness.Fill(t, v.At("tree"), 5, 10)
	v.Unmount()
	before := v.store.Objects("")

	forbidden := s3test.Refuse(http.StatusForbidden, "AccessDenied")
	v.store.Inject(s3test.Under(forbidden, "0", "1", "2", "3", "5", "6", "7"))
	var said strings.Builder
	for _, args := range [][]string{{"status"}, {"repair"}, {"repair", "--node", "0"}, {"scrub"}, {"compact"}, {"init"}, {"mount", v.Mnt}} {
		r := v.Expect(1, "AccessDenied", slices.Insert(args, 1, v.Config)...)
		said.WriteString(r.String())
	}
	for key, size := range v.store.Objects("") {
		if was, ok := before[key]; !ok || size != was && !strings.HasSuffix(key, "lease") {
			t.Errorf("%s was written", key)
		}
		delete(before, key)
	}
	if len(before) > 0 {
		t.Errorf("%v were deleted", before)
	}

	v.store.Inject(s3test.Under(forbidden, "0"))
	v.Mount()
	harness.Check(t, harness.WriteRandom(v.At("meanwhile"), 5, 100_000))
	if n := v.Status().Nodes[0]; n.State != fleet.Offline || !strings.Contains(n.Reason, "403 Forbidden") {
		t.Errorf("the node is %s: %s", n.State, n.Reason)
	}
	v.store.Inject(nil)
	v.AwaitHealth()
	want.Verify(t, v.At("tree"))
	said.WriteString(v.Server().Output())
	if text := said.String(); strings.Contains(text, s3test.AccessKey) || strings.Contains(text, s3test.SecretKey) {
		t.Errorf("a key was printed:\n%s", text)
	}
}

func TestS3OneWriterAndARemountAfterACrash(t *testing.T) {
	t.Parallel()
	v := s3Prepare(t, harness.Options{Plain: true})
	v.Init()
	v.Mount()
	harness.Check(t, harness.WriteRandom(v.At("synced"), 6, 1<<20))
	want := harness.Scan(t, v.Mnt)

	// With an index of its own, a second process meets the first only in the store.
	rival := v.Path("rival.json")
	v.Sh(`sed 's|/index"|/rival-index"|' vol.json > rival.json; mkdir rival`)
	v.Expect(1, fmt.Sprintf("process %d on", v.Server().PID()), "mount", "--foreground", rival, v.Path("rival"))

	v.Kill()
	v.Mount()
	want.Verify(t, v.Mnt)

	// The leases of a crashed mount, as another host would find them.
	v.Kill()
	for i := range v.Nodes {
		v.store.Put(fmt.Sprint(i, "/lrcfs-lease"), []byte(`{"host": "far", "machine": "m", "boot": "b", "holder": "h", "pid": 7}`))
	}
	if err := v.TryMount(); err == nil || !strings.Contains(err.Error(), "has its lease") {
		t.Fatalf("a mount under another host's lease: %v", err)
	}
	v.store.Inject(s3test.Later(2 * time.Minute))
	v.Mount()
	want.Verify(t, v.Mnt)
}

func TestS3EveryCommandOnMixedNodes(t *testing.T) {
	t.Parallel()
	v := s3Prepare(t, harness.Options{Ordinary: true, Plain: true}, 0, 2, 4, 6, 8)
	v.Env = append(v.Env, "AWS_SHARED_CREDENTIALS_FILE="+v.Path("credentials"))
	harness.Check(t, os.WriteFile(v.Path("credentials"),
		fmt.Appendf(nil, "[mine]\naws_access_key_id = %s\naws_secret_access_key = %s\n", s3test.AccessKey, s3test.SecretKey), 0o644))
	v.Nodes[1] += "&profile=mine"
	harness.Fill(t, v.Path("source"), 4, 15)
	harness.Check(t, harness.ChownAll(v.Path("source"), harness.Nobody))
	const warning = "holds 5 nodes and only 1 may be exposed"
	v.Expect(0, warning, append([]string{"init", v.Config}, v.Nodes...)...)
	v.Expect(0, warning, "status", v.Config)
	v.Sh(`
		lrcfs mount vol.json mnt
		trap 'lrcfs unmount mnt' EXIT
		cp -a source mnt/
		lrcfs snapshot create vol.json first
		rm -r mnt/source
		lrcfs snapshot list vol.json | grep -q first`)

	want, _ := v.segments(1)
	v.empty(1)
	rebuild := []string{"rebuild", v.Nodes[1]}
	for _, helper := range []int{0, 2, 3, 4} {
		piece := v.Path(fmt.Sprint("piece", helper))
		v.Sh(fmt.Sprintf("lrcfs piece '%s' --for 1 --trusted > '%s'", v.Nodes[helper], piece))
		rebuild = append(rebuild, piece)
	}
	v.Must(rebuild...)
	if got, _ := v.segments(1); !maps.EqualFunc(got, want, bytes.Equal) {
		t.Error("the node that was built from pieces differs")
	}

	v.empty(3)
	v.DeleteNodes(8)
	v.Expect(1, "missing", "status", v.Config)
	v.Must("repair", v.Config)
	for name := range v.store.Objects("5/") {
		if strings.HasSuffix(name, ".data") {
			data := v.store.Get("5/" + name)
			data[len(data)/2]++
			v.store.Put("5/"+name, data)
		}
	}
	if r, code := harness.JSON[service.ScrubResult](v.Volume, "scrub", v.Config); code != 0 || r.RepairedBlocks == 0 {
		t.Errorf("scrub: exit %d, %+v", code, r)
	}
	v.Must("compact", v.Config)
	v.Must("refresh", v.Config)
	v.Sh(`rm -r vol.json vol.index`)
	slices.Reverse(v.Nodes)
	v.Must(append([]string{"recover", v.Config}, v.Nodes...)...)

	next := slices.Clone(v.Nodes)
	slices.Reverse(next)
	next[0], next[9] = v.store.Location("new"), v.Path("nodes", "new")
	v.Index = v.Path("vol.index")
	v.WriteConfig(v.Path("next.json"), next)
	v.Must("reshape", v.Config, v.Path("next.json"))
	if left := v.store.Objects("9/"); len(left) > 0 {
		t.Errorf("the node that left still holds %v", left)
	}
	v.CleanScrub()
	v.Sh(`
		lrcfs mount vol.json mnt
		trap 'lrcfs unmount mnt' EXIT
		diff -r --no-dereference source mnt/.snapshots/first/source
		lrcfs snapshot delete vol.json first
		lrcfs status vol.json --wait 2m`)
}
