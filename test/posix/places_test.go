package posix

import (
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

func TestTwoVolumesThatNameOneIndex(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, quick)
	second, third := v.Path("second.json"), v.Path("third.json")
	v.WriteConfig(second, []string{"a", "b", "c"})
	v.WriteConfig(third, []string{"d", "e", "f"})
	v.Must("init", second)
	v.Init()
	v.Mount()
	v.Must("snapshot", "create", v.Config, "kept")
	index := v.Sh(`ls index`)
	for _, args := range [][]string{{"snapshot", "delete", second, "kept"}, {"status", second}, {"mount", second, v.Mnt}, {"init", third}} {
		v.Expect(2, "an index of its own", args...)
	}
	wantText(t, "the index", v.Sh(`ls index`), index)
	v.Sh(`cp vol.json copy.json`)
	v.Expect(0, "kept", "snapshot", "list", "copy.json")
}

// bindMount shows the mount in a second place, as a container does.
func bindMount(t *testing.T, v *harness.Volume) string {
	t.Helper()
	dir := v.Path("bound")
	check(t, os.Mkdir(dir, 0o755))
	check(t, unix.Mount(v.Mnt, dir, "", unix.MS_BIND, ""))
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	return dir
}

func TestSIGTERMDoesNotWaitForABindMount(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	data := randomBytes(1, kib)
	check(t, os.WriteFile(bindMount(t, v)+"/f", data, 0o644))
	v.Server().Signal(syscall.SIGTERM)
	if code := v.Server().Wait(); code != 0 {
		t.Fatalf("exit %d", code)
	}
	v.Mount()
	wantContent(t, v.At("f"), data)
}

func TestUnmountDoesNotTakeALiveMountForDead(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	dir, data := bindMount(t, v), randomBytes(1, kib)
	f := create(t, dir+"/f")
	v.Expect(1, "busy", "unmount", dir)
	_, err := f.Write(data)
	check(t, err)
	check(t, f.Close())
	v.Await("it is unmounted", func() bool { return v.Run("unmount", dir).Code == 0 })
	v.Kill()
	v.Mount()
	wantContent(t, v.At("f"), data)
}

func TestRootBelievesOnlyTheOwnersOfAVolume(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Memory: true, Plain: true, Ordinary: true})
	statusAsRoot := func() harness.Result {
		cmd := v.Command("lrcfs", "status", v.Config)
		cmd.SysProcAttr.Credential = nil
		return v.Exec(cmd)
	}
	if r := statusAsRoot(); r.Code != 0 {
		t.Fatal(r)
	}
	check(t, os.Chown(v.Dir, 0, 0))
	check(t, os.Chown(v.Index, 0, 0))
	if r := statusAsRoot(); r.Code != 1 || r.Stdout != "" {
		t.Fatalf("a process that does not own the index answered for it: %s", r)
	}
	check(t, os.Chown(v.Index, harness.Nobody, harness.Nobody))
}
