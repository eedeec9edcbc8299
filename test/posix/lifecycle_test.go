package posix

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/await"
	"github.com/lrcfs/lrcfs/test/harness"
)

func TestKillDuringACopy(t *testing.T) {
	t.Parallel()
	for name, ordinary := range map[string]bool{"root": false, "ordinary": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.New(t, harness.Options{Plain: true, Memory: true, Ordinary: ordinary})
			harness.Fill(t, v.Path("source"), 8, 60)
			check(t, harness.ChownAll(v.Path("source"), harness.Nobody))
			v.Sh(fmt.Sprintf(`
				cp -a source mnt/synced
				sync mnt
				(for ((n = 0; ; n++)); do cp -a source mnt/$n || break; done) 2>/dev/null &
				until test -e mnt/2; do sleep 0.01; done
				sync mnt
				kill -9 %d
				wait`, v.Server().PID()))
			v.Server().Wait()
			v.Mount()
			wantText(t, "mounts at the place", v.Sh(`grep -c " $PWD/mnt " /proc/self/mounts`), "1\n")
			v.Sh(`
				for copy in synced 0 1; do diff -r --no-dereference source mnt/$copy; done
				find mnt -type f -exec cat {} + > /dev/null`)
		})
	}
}

func TestEveryWayOfEndingFlushes(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*harness.Volume) error{
		"umount":  func(v *harness.Volume) error { return unix.Unmount(v.Mnt, 0) },
		"SIGTERM": func(v *harness.Volume) error { return terminate(v, syscall.SIGTERM) },
		"SIGINT":  func(v *harness.Volume) error { return terminate(v, syscall.SIGINT) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.New(t, quick)
			for i, next := range []string{"mount", "scrub", "compact"} {
				data, old := randomBytes(uint64(i), mib), v.Server()
				check(t, os.WriteFile(v.At("f"), data, 0o644))
				retryBusy(v, func() error { return end(v) })
				if next != "mount" {
					v.Must(next, v.Config)
				}
				v.Mount()
				if code := old.Wait(); code != 0 {
					t.Fatalf("before %s: exit %d", next, code)
				}
				wantContent(t, v.At("f"), data)
			}
		})
	}
}

// retryBusy allows for the children of other tests, which hold copies of our
// descriptors between fork and exec.
func retryBusy(v *harness.Volume, end func() error) {
	v.Await("the mount can be ended", func() bool { return end() == nil })
}

// terminate returns as soon as the signal is sent.
func terminate(v *harness.Volume, signal syscall.Signal) error {
	return syscall.Kill(v.Server().PID(), signal)
}

func TestSIGTERMKeepsEveryWriteThatSucceeded(t *testing.T) {
	t.Parallel()
	v := harness.New(t, watched)
	f, content := create(t, v.At("f")), harness.Random(1)
	var written atomic.Int64
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			n, err := io.CopyN(f, content, 100)
			written.Add(n)
			if err != nil {
				return
			}
		}
	}()
	v.Await("the writer is at work", func() bool { return written.Load() > 0 })
	v.Expect(1, "busy", "unmount", v.Mnt)
	v.Server().Signal(syscall.SIGTERM)
	if code := v.Server().Wait(); code != 0 {
		t.Fatalf("exit %d", code)
	}
	await.Receive(t, stopped)
	v.Mount()
	size := stat(t, v.At("f")).Size
	if size < written.Load() {
		t.Fatalf("%d bytes were taken, and %d kept", written.Load(), size)
	}
	wantRandom(t, v.At("f"), 1, size)
}

func TestFailedSyncReachesTheCaller(t *testing.T) {
	t.Parallel()
	v := harness.New(t, watched)
	f, data := create(t, v.At("f")), randomBytes(1, 100*kib)
	move := func(from, to string) {
		for _, node := range v.Nodes[:5] {
			check(t, os.Rename(node+from, node+to))
		}
	}
	// A file in its place keeps a node from being made anew.
	v.Server().Signal(syscall.SIGSTOP)
	move("", ".away")
	v.Sh(`touch nodes/{0..4}`)
	v.Server().Signal(syscall.SIGCONT)
	var err error
	var size int
	v.Await("a write or fsync fails", func() bool {
		var n int
		n, err = f.WriteAt(data, 0)
		size, err = max(size, n), errors.Join(err, f.Sync())
		return err != nil
	})
	if !errors.Is(err, unix.EIO) && !errors.Is(err, unix.EROFS) {
		t.Fatal(err)
	}
	wantErrno(t, "mkdir", os.Mkdir(v.At("dir"), 0o755), unix.EROFS)

	v.Sh(`rm nodes/{0..4}`)
	move(".away", "")
	v.Await("fsync works again", func() bool { return f.Sync() == nil && os.Mkdir(v.At("dir"), 0o755) == nil })
	v.Kill()
	v.Mount()
	wantContent(t, v.At("f"), data[:size])
}

func TestRecover(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	want := harness.Fill(t, v.Mnt, 9, 40)
	v.Unmount()
	v.Expect(2, "exists", append([]string{"recover", v.Config}, v.Nodes...)...)
	check(t, errors.Join(os.RemoveAll(v.Index), os.Remove(v.Config)))
	v.DeleteNodes(4)
	survivors := slices.Delete(slices.Clone(v.Nodes), 4, 5)
	slices.Reverse(survivors)

	v.Expect(1, "node", append([]string{"recover", v.Config}, survivors[:3]...)...)
	v.Expect(1, "no lrcfs volume", "recover", v.Config, v.Path("nowhere"), v.Mnt)
	wantErrno(t, "the configuration after a refusal", unix.Access(v.Config, 0), unix.ENOENT)

	v.Expect(0, "node 4 was not found", append([]string{"recover", v.Config}, survivors...)...)
	v.Mount()
	want.Verify(t, v.Mnt)
	v.AwaitHealth()
	v.Unmount()
	v.DeleteNodes(0, 1, 2) // the replacement has to carry its share
	v.Mount("-o", "ro")
	want.Verify(t, v.Mnt)
}

func TestCommandsBesideAMount(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	want := harness.Fill(t, v.Mnt, 10, 10)
	v.Expect(0, "healthy", "status", v.Config)
	v.CleanScrub()
	check(t, os.Mkdir(v.Path("second"), 0o755))
	v.Expect(1, "already mounted at", "mount", v.Config, v.Path("second"))
	v.Expect(1, "already mounted at", "mount", v.Config, v.Mnt)
	v.Index = v.Path("another index")
	v.WriteConfig(v.Path("other.json"), v.Nodes)
	v.Expect(1, "in use", "mount", v.Path("other.json"), v.Path("second"))
	want.Verify(t, v.Mnt)
}

func TestLimitsOfFiles(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	const largest = 1 << 50
	f, path := create(t, v.At("f")), v.At("f")
	_, err := f.WriteAt([]byte("z"), largest-1)
	check(t, err)
	_, err = f.WriteAt([]byte("z"), largest)
	wantErrno(t, "a write past the largest size", err, unix.EFBIG)
	wantErrno(t, "truncate", f.Truncate(largest+1), unix.EFBIG)
	wantErrno(t, "fallocate", unix.Fallocate(int(f.Fd()), 0, largest, 1), unix.EFBIG)
	check(t, errors.Join(f.Close(), os.Symlink(strings.Repeat("t", 4095), v.At("link"))))
	wantErrno(t, "a long target", os.Symlink(strings.Repeat("t", 4096), v.At("longer")), unix.ENAMETOOLONG)

	value, name := randomBytes(1, 64*kib+1), "user."+strings.Repeat("n", 250)
	wantErrno(t, "a large xattr", unix.Setxattr(path, "user.a", value, 0), unix.E2BIG)
	wantErrno(t, "a long xattr name", unix.Setxattr(path, name+"n", nil, 0), unix.ERANGE)
	for _, name := range []string{name, "user.a", "user.b"} {
		check(t, unix.Setxattr(path, name, value[1:], 0))
	}
	wantErrno(t, "too many xattrs", unix.Setxattr(path, "user.c", value[1:], 0), unix.ENOSPC)

	v.Remount()
	wantText(t, "the largest file", v.Sh(`stat -c '%s %b' mnt/f; tail -c 1 mnt/f; rm mnt/f`), fmt.Sprint(largest, " 8\nz"))
}

func TestLimitsOfConfigurations(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 65, Plain: true})
	v.Expect(2, "2 to 64 nodes", append([]string{"init", v.Config}, v.Nodes...)...)
	v.WriteConfig(v.Config, v.Nodes[:10], `"code": {"local": "zigzag", "group_data": 8, "group_parity": 2, "dimension": 8}`)
	v.Expect(2, "more than 64 rows", "init", v.Config)
	v.WriteConfig(v.Config, v.Nodes[:10], strings.Repeat(" ", 64*kib)+`"repair_rate": "1MB/s"`)
	v.Expect(2, "64 KiB", "init", v.Config)
	wantErrno(t, "the nodes after the refusals", unix.Access(v.Path("nodes"), 0), unix.ENOENT)
}
