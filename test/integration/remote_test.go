package integration

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
	"github.com/lrcfs/lrcfs/internal/node/sftp/sftptest"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
	"github.com/lrcfs/lrcfs/test/relay"
)

// A remoteVolume has all its nodes with one kind of provider.
type remoteVolume struct {
	*harness.Volume
	place  func(name string) string // the location of a node
	empty  func(name string)
	names  func(name string) []string   // all that is stored for a node
	reader func() (nodes, env []string) // how a host that may only read reaches them
}

func (v remoteVolume) wipe(positions ...int) {
	for _, i := range positions {
		v.empty(fmt.Sprint(i))
	}
}

func onStore(t testing.TB, d s3test.Dialect, o harness.Options) remoteVolume {
	store := s3test.Speaking(t, d) // first, so that it outlasts the mount
	v := remoteVolume{Volume: harness.Prepare(t, o), place: store.Location, empty: func(name string) { store.Empty(name + "/") }}
	v.Env = s3test.Env()
	v.names = func(name string) []string { return slices.Collect(maps.Keys(store.Objects(name + "/"))) }
	store.Inject(s3test.When(func(r *http.Request) bool { return r.Header.Get("X-Amz-Security-Token") == "reader" }, s3test.ReadOnly))
	v.reader = func() ([]string, []string) { return v.Nodes, append(s3test.Env(), "AWS_SESSION_TOKEN=reader") }
	for i := range v.Nodes {
		v.Nodes[i] = v.place(fmt.Sprint(i))
	}
	return v
}

func overSSH(t testing.TB, o harness.Options) (remoteVolume, *sftptest.Server) {
	server := sftptest.New(t)
	v := remoteVolume{Volume: harness.Prepare(t, o)}
	v.Env = []string{v.PathWith(server.Bin())}
	v.place = func(name string) string { return server.Location(v.Path("nodes", name)) }
	v.empty = func(name string) { harness.Check(t, os.RemoveAll(v.Path("nodes", name))) }
	v.names = func(name string) []string {
		names, _ := filepath.Glob(v.Path("nodes", name, "*")) // the pattern is sound
		return names
	}
	v.reader = func() (nodes, env []string) {
		readOnly := sftptest.New(t, "-R")
		for i := range v.Nodes {
			nodes = append(nodes, readOnly.Location(v.Path("nodes", fmt.Sprint(i))))
		}
		return nodes, []string{v.PathWith(readOnly.Bin())}
	}
	for i := range v.Nodes {
		v.Nodes[i] = v.place(fmt.Sprint(i))
	}
	return v, server
}

func withEachProvider(t *testing.T, test func(*testing.T, remoteVolume)) {
	t.Parallel()
	o := harness.Options{Nodes: 5, Plain: true}
	for _, d := range []s3test.Dialect{s3test.Conditional, s3test.Rejecting} {
		t.Run(string(d), func(t *testing.T) {
			t.Parallel()
			test(t, onStore(t, d, o))
		})
	}
	t.Run("sftp", func(t *testing.T) {
		t.Parallel()
		v, _ := overSSH(t, o)
		test(t, v)
	})
}

func TestRemoteEveryCommand(t *testing.T) {
	withEachProvider(t, func(t *testing.T, v remoteVolume) {
		v.Index = v.Path("vol.index")
		v.Expect(0, "A scrub downloads", append([]string{"init", v.Config}, v.Nodes...)...)
		v.Sh(`grep -q '"commit_every": "45s"' vol.json; grep -q '"scrub_every": "8760h"' vol.json`)
		v.Mount()
		harness.Fill(t, v.At("tree"), 1, 15)
		harness.Check(t, harness.WriteRandom(v.At("tree", "large"), 1, 5<<20))
		want := harness.Scan(t, v.At("tree"))
		v.Must("snapshot", "create", v.Config, "first")

		v.Kill()
		v.Mount()
		v.wipe(1)
		v.AwaitHealth()
		want.Verify(t, v.At("tree"))
		v.Unmount()

		v.wipe(2)
		v.Expect(1, "missing", "status", v.Config)
		v.Must("repair", v.Config)
		v.wipe(0)
		rebuild := []string{"rebuild", v.Nodes[0]}
		for helper := 1; helper < len(v.Nodes); helper++ {
			rebuild = append(rebuild, fmt.Sprint("piece", helper))
			v.Sh(fmt.Sprintf("lrcfs piece '%s' --for 0 --trusted > piece%d", v.Nodes[helper], helper))
		}
		v.Must(rebuild...)
		v.CleanScrub()
		v.Must("compact", v.Config)
		v.Must("refresh", v.Config)
		v.Sh(`rm -r vol.json vol.index`)
		v.Must(append([]string{"recover", v.Config}, v.Nodes...)...)

		next := slices.Clone(v.Nodes)
		next[0], next[4] = v.place("new"), v.Path("local")
		v.WriteConfig(v.Path("next.json"), next)
		v.Must("reshape", v.Config, v.Path("next.json"))
		if left := v.names("4"); len(left) > 0 {
			t.Errorf("the node that left still holds %v", left)
		}
		v.Must("get", v.Config, "tree", v.Path("copy"), "--snapshot", "first")
		want.Verify(t, v.Path("copy"))
		v.Must("status", v.Config)
	})
}

// elsewhere returns the volume as another host has it, with credentials that only read.
func (v remoteVolume) elsewhere(t *testing.T) *harness.Volume {
	other := harness.Prepare(t, harness.Options{Plain: true})
	other.Nodes, other.Env = v.reader()
	other.WriteConfig(other.Config, other.Nodes)
	return other
}

func TestRemoteReadersBesideAWriter(t *testing.T) {
	withEachProvider(t, func(t *testing.T, v remoteVolume) {
		v.Init()
		v.Mount()
		harness.Fill(t, v.At("tree"), 2, 10)
		v.Sh("sync mnt/tree") // so that reading it brings nothing of the next file into a cache
		harness.Check(t, harness.WriteRandom(v.At("doomed"), 2, 3<<20))
		want, reader := harness.Scan(t, v.At("tree")), v.elsewhere(t)

		var stop atomic.Bool
		stopped := make(chan error)
		go func() {
			var err error
			for n := uint64(0); err == nil && !stop.Load(); n++ {
				err = harness.WriteRandom(v.At("busy"), n, 1000)
				time.Sleep(20 * time.Millisecond)
			}
			stopped <- err
		}()
		for round := range 3 {
			if st := reader.Status(); st.State == service.Unavailable || slices.ContainsFunc(st.Nodes, isOffline) {
				t.Errorf("the reader's status is %+v", st)
			}
			reader.Expect(0, "doomed", "ls", reader.Config)
			reader.Must("get", reader.Config, "tree", fmt.Sprint("copy", round))
			want.Verify(t, reader.Path(fmt.Sprint("copy", round)))
		}
		reader.Mount("-o", "ro")
		stop.Store(true)
		harness.Check(t, <-stopped)
		want.Verify(t, reader.At("tree"))

		harness.Check(t, os.Remove(v.At("doomed")))
		v.Must("compact", v.Config)
		if _, err := os.ReadFile(reader.At("doomed")); !errors.Is(err, syscall.ESTALE) || !strings.Contains(reader.Server().Output(), "has since deleted") {
			t.Errorf("reading what the writer has deleted gave %v", err)
		}
		reader.Expect(1, "mount it again", "status", reader.Config)
		v.Must("status", v.Config)
		if said := v.Server().Output(); strings.Contains(said, `"warn"`) || strings.Contains(said, `"error"`) {
			t.Errorf("the writer was disturbed:\n%s", said)
		}

		// A reader keeps no writer from starting, and a second writer is kept out.
		v.Remount()
		v.Sh(`sed 's|/index"|/rival-index"|' vol.json > rival.json; mkdir rival`)
		v.Expect(1, fmt.Sprintf("process %d on", v.Server().PID()), "mount", "--foreground", "rival.json", "rival")
		v.Unmount()
		reader.Unmount()
		reader.Must("status", reader.Config)
	})
}

// A node that is rebuilt from an old state would pass for whole, and lack the later commits.
func TestRemoteReaderMendsOnlyTheNewestState(t *testing.T) {
	withEachProvider(t, func(t *testing.T, v remoteVolume) {
		v.Init()
		v.Mount()
		reader := harness.Prepare(t, harness.Options{Plain: true})
		reader.Nodes, reader.Env = v.Nodes, v.Env
		reader.WriteConfig(reader.Config, reader.Nodes)
		reader.Mount("-o", "ro")
		beside := reader.Run("repair", reader.Config)

		harness.Check(t, harness.WriteRandom(v.At("late"), 1, 1<<20))
		v.Unmount()
		v.wipe(1)
		for _, command := range []string{"repair", "scrub"} {
			reader.Expect(1, "mount it again", command, reader.Config)
		}
		if beside.Code != 1 || !strings.Contains(beside.Stderr, "has its lease") {
			t.Errorf("beside the writer, a repair gave %s", beside)
		}
		if made := v.names("1"); len(made) > 0 {
			t.Errorf("the reader has made %v", made)
		}
		v.Must("repair", v.Config) // so the reader has kept no lease

		v.wipe(2)
		reader.Remount("-o", "ro")
		reader.Must("repair", reader.Config)
		reader.Unmount()
		v.CleanScrub()
	})
}

// Otherwise the next mount would know only that some copy is unchecked, and download all.
func TestRemoteRepairChecksTheFewCopiesThatItMakes(t *testing.T) {
	t.Parallel()
	v, _ := overSSH(t, harness.Options{Nodes: 5, Plain: true})
	v.Init()
	v.Mount()
	harness.Check(t, harness.WriteRandom(v.At("file"), 1, 1<<20))
	v.Unmount()
	checkIsDue := func() bool {
		v.Must("repair", v.Config)
		status, _ := harness.JSON[service.VolumeStatus](v.Volume, "status", v.Config)
		return status.Scrubbed.IsZero()
	}
	v.Sh(`rm nodes/1/*.data`)
	if checkIsDue() {
		t.Error("after a small repair, a check of the whole node is due")
	}
	v.wipe(1)
	if !checkIsDue() {
		t.Error("a node that was made anew passes for checked")
	}
}

func isOffline(n service.NodeStatus) bool { return n.State == fleet.Offline }

func TestSFTPLinksAreCutAndStalled(t *testing.T) {
	t.Parallel()
	v, server := overSSH(t, harness.Options{Nodes: 5})
	flaky := sftptest.New(t)
	server.Trust(flaky)
	v.Nodes[1] = flaky.Location(v.Path("nodes", "1"))
	v.Init(`"node_timeout": "4s"`)
	v.Mount()
	for i, weather := range []relay.Weather{{Down: true}, {Stalled: true}} {
		flaky.Set(weather)
		harness.Check(t, harness.WriteRandom(v.At(fmt.Sprint("during", i)), uint64(i), 2<<20))
		if n := v.Status().Nodes[1]; n.State != fleet.Offline {
			t.Errorf("with %+v the node is %s: %s", weather, n.State, n.Reason)
		}
		flaky.Set(relay.Weather{})
		v.AwaitHealth()
	}

	// All links at once, as when a laptop changes networks.
	want := harness.Scan(t, v.Mnt)
	v.Remount()
	server.Cut()
	want.Verify(t, v.Mnt)
	server.Cut()
	harness.Check(t, harness.WriteRandom(v.At("after"), 3, 2<<20))
	v.AwaitHealth()
	want = harness.Scan(t, v.Mnt)
	v.Unmount()
	v.CleanScrub()
	v.wipe(0)
	v.Mount("-o", "ro")
	want.Verify(t, v.Mnt)
}

func TestSFTPFullDiskCanBeEmptied(t *testing.T) {
	t.Parallel()
	v, _ := overSSH(t, harness.Options{Nodes: 5, Plain: true, Deadline: 90 * time.Second})
	harness.Tmpfs(t, v.Path("nodes", "2"), 96<<20)
	v.Init()
	v.Mount()
	harness.Check(t, harness.WriteRandom(v.At("large"), 1, 20<<20))
	v.Unmount()
	v.Sh(`cat /dev/zero > nodes/2/other || true`)
	v.Mount()
	if err := harness.WriteRandom(v.At("more"), 1, 5<<20); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("writing gave %v", err)
	}
	before := harness.Size(v.Path("nodes", "2"))
	v.Sh(`rm mnt/large; lrcfs compact vol.json`)
	v.Await("the full node has room", func() bool { return harness.Size(v.Path("nodes", "2")) < before-4<<20 })
}

func TestSpellingOfSCPIsRefused(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 3})
	const right = "sftp://ann@host/srv/x"
	v.Expect(2, right, "init", v.Config, "a", "b", "ann@host:/srv/x")
	v.Expect(2, right, "rebuild", "ann@host:/srv/x", "piece")
	v.Init()
	v.WriteConfig(v.Path("next.json"), []string{v.Nodes[0], v.Nodes[1], "ann@host:/srv/x"})
	v.Expect(2, right, "reshape", v.Config, "next.json")
	v.Sh(`test ! -e ann@host:; test ! -e a`)

	// A volume that release 1 made there stays usable.
	v.Sh(`mkdir -p ann@host:/srv; mv nodes/2 ann@host:/srv/x`)
	v.Must("status", "next.json")
}
