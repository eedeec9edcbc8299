package integration

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

// startHold returns once the hold is in force. Its command writes its own
// process ID to the named file.
func startHold(v *harness.Volume, name string) *harness.Process {
	p := v.Start("hold", v.Config, "--", "sh", "-c", "echo $$ >"+name+"; exec sleep 600 >/dev/null 2>&1")
	v.Await("the hold begins", func() bool { return harness.Size(v.Path(name)) > 0 || p.Ended() })
	return p
}

func TestHoldExitsAsItsCommand(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 4, Plain: true, Memory: true})
	v.Init()
	v.Expect(0, "--json", "hold", v.Config, "--", "echo", "--json")
	v.Expect(7, "", "hold", v.Config, "--", "sh", "-c", "exit 7")
	v.Expect(137, "", "hold", v.Config, "--", "sh", "-c", "kill -9 $$")
	v.Expect(127, "no-such-program", "hold", v.Config, "--", "no-such-program")
	v.Expect(126, "permission denied", "hold", v.Config, "--", v.Config)
	v.Expect(2, "put --", "hold", v.Config, "true")
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGUSR1} {
		p := startHold(v, fmt.Sprint("pid", int(signal)))
		p.Signal(signal)
		if code := p.Wait(); code != 128+int(signal) {
			t.Errorf("exit %d after %s", code, signal)
		}
	}
}

func TestHoldOutlastsMountsAndEndsWithItsProcess(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 4, Memory: true})
	harness.Check(t, os.WriteFile(v.At("file"), make([]byte, 4<<20), 0o644)) // not synced
	first := startHold(v, "first")
	v.Kill()
	second := startHold(v, "second")
	before := harness.Size(v.Nodes...)
	v.Mount()
	harness.Check(t, os.Remove(v.At("file")))
	v.Expect(1, "during a hold", "compact", v.Config)
	v.Expect(1, "during a hold", "refresh", v.Config)
	v.Expect(0, fmt.Sprintf("process %d has a hold", second.PID()), "status", v.Config, "--wait", "1m")
	v.Unmount()

	first.Signal(syscall.SIGKILL)
	first.Wait()
	v.Sh(`while grep -qs sleep /proc/$(cat first)/cmdline; do sleep 0.05; done`)
	other := v.Path("other.json")
	v.Index = v.Path("other-index")
	v.WriteConfig(other, v.Nodes)
	v.Expect(1, "during a hold", "compact", other)
	if now := harness.Size(v.Nodes...); now < before {
		t.Fatalf("the nodes went from %d bytes to %d during a hold", before, now)
	}

	v.Mount()
	second.Signal(syscall.SIGKILL)
	v.Await("the dead space is freed", func() bool { return harness.Size(v.Nodes...) < before/2 })
}

func TestHoldThatWasNotSeenFails(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 4, Plain: true, Memory: true})
	harness.Check(t, harness.WriteRandom(v.At("file"), 1, 1<<20))
	v.Unmount()
	v.Expect(1, "do not rely on a copy", "hold", v.Config, "--", "unshare", "--net", "lrcfs", "refresh", v.Config)
}

func TestFullVolumeDeletesNothingDuringAHold(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 4, Plain: true})
	harness.Tmpfs(t, v.Path("nodes"), 256<<20)
	v.Init()
	v.Mount()
	name := func(i int) string { return v.At(fmt.Sprint(i)) }
	fill := func(from int) (next int) {
		for next = from; ; next++ {
			err := harness.WriteRandom(name(next), 1, 512<<10)
			if errors.Is(err, syscall.ENOSPC) {
				return next + 1
			}
			harness.Check(t, err)
		}
	}
	files := fill(0)
	hold := startHold(v, "pid")
	segments, err := filepath.Glob(v.Path("nodes", "*", "*"))
	harness.Check(t, err)
	for i := 0; i < files-1; i += 2 {
		harness.Check(t, os.Remove(name(i)))
	}
	v.Run("compact", v.Config)
	next := fill(files)
	for i := 1; i < files-1; i += 2 { // the reserve is still there for removals
		harness.Check(t, os.Remove(name(i)))
		v.Sh("sync mnt")
	}
	v.Expect(0, "has a hold", "status", v.Config)
	for _, path := range segments {
		_, err := os.Stat(path)
		harness.Check(t, err)
	}
	hold.Signal(syscall.SIGTERM)
	hold.Wait()
	if again := fill(next) - next; again < files/2 {
		t.Errorf("%d files fit after the hold, and %d did before", again, files)
	}
}

// churn rewrites, syncs and compacts until the returned function is called.
func churn(t *testing.T, v *harness.Volume) (stop func()) {
	var wg sync.WaitGroup
	var stopped atomic.Bool
	repeat := func(step func(i int) error) {
		wg.Go(func() {
			for i := 0; !stopped.Load(); i++ {
				if err := step(i); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	repeat(func(i int) error { return harness.WriteRandom(v.At(fmt.Sprint("busy", i%5)), uint64(i), 100<<(i%14)) })
	repeat(func(int) error {
		return v.Command("sh", "-c", "lrcfs compact vol.json 2>&1 | grep -q 'Freed\\|during a hold' && sleep 0.2").Run()
	})
	stop = func() {
		stopped.Store(true)
		wg.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func TestCopyMadeDuringAHoldOpens(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, script string }{
		{"cp", `for i in $(seq 0 9); do cp -a nodes/$i copy/; sleep 0.1; done`},
		{"cp backwards", `for i in $(seq 9 -1 0); do cp -a nodes/$i copy/; sleep 0.1; done`},
		{"rsync", `for i in $(seq 0 9); do rsync -a nodes/$i copy/; done`},
		{"rsync backwards", `for i in $(seq 9 -1 0); do rsync -a nodes/$i copy/; done`},
		// The worst that a copier can do: commits that are later than the data beside them.
		{"data first", `rsync -a nodes/ copy/; rm mnt/gap*; sync mnt; lrcfs compact vol.json || true; rsync -a --exclude '*.data' nodes/ copy/`},
	} {
		t.Run(c.name, func(t *testing.T) {
			v := harness.New(t, harness.Options{Plain: true, Memory: true})
			harness.Check(t, os.WriteFile(v.At("gap1"), make([]byte, 6<<20+1), 0o644))
			want := harness.Fill(t, v.At("kept"), 1, 40)
			harness.Check(t, os.WriteFile(v.At("gap2"), make([]byte, 6<<20+1), 0o644))
			harness.Check(t, os.Mkdir(v.Path("copy"), 0o755))
			stop := churn(t, v)
			v.Must("hold", v.Config, "--", "sh", "-ec", c.script)
			stop()
			v.Unmount()

			v.Config = v.Path("copy.json")
			v.Sh("lrcfs recover copy.json copy/*")
			v.Mount("--accept-rollback")
			want.Verify(t, v.At("kept"))
			scrub, code := harness.JSON[service.ScrubResult](v, "scrub", v.Config)
			older := slices.ContainsFunc(scrub.LostFiles, func(path string) bool { return !strings.HasPrefix(path, "busy") })
			if older || code != 0 && len(scrub.LostFiles) == 0 {
				t.Fatalf("scrub: exit %d, %+v", code, scrub)
			}
		})
	}
}

// Each mount records a new epoch, so no two parts of the copy agree on the latest.
func TestCopyMadeAcrossMountsOpens(t *testing.T) {
	t.Parallel()
	for _, order := range []string{"0 9", "9 -1 0"} {
		v := harness.New(t, harness.Options{Plain: true, Memory: true})
		want := harness.Fill(t, v.At("kept"), 1, 20)
		harness.Check(t, os.Mkdir(v.Path("copy"), 0o755))
		hold := startHold(v, "pid")
		for _, node := range strings.Fields(v.Sh("seq " + order)) {
			v.Sh("cp -a nodes/" + node + " copy/; date >>mnt/log")
			v.Remount()
		}
		hold.Signal(syscall.SIGTERM)
		v.Unmount()
		v.Config = v.Path("copy.json")
		v.Sh("lrcfs recover copy.json copy/*")
		v.Mount("--accept-rollback")
		want.Verify(t, v.At("kept"))
	}
}
