package integration

import (
	"strings"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/test/harness"
)

// neverUnasked leaves all commits to whoever asks for one.
const neverUnasked = `"commit_every": "1h"`

// syncfsWorks reports whether this kernel can do it. If not, it checks the refusal.
func syncfsWorks(v *harness.Volume) bool {
	works := !hostfs.RunningKernel().Before(hostfs.Kernel{Major: 6, Minor: 18})
	if !works {
		v.Expect(1, "it needs Linux 6.18", "mount", v.Config, v.Mnt, "-o", "syncfs")
	}
	return works
}

// It runs alone: other tests copy the mount namespace, and only the umount of the last
// copy of a mount reaches its server.
func TestSyncAndUmountWaitForACommit(t *testing.T) {
	v := harness.Prepare(t, harness.Options{Memory: true})
	v.Init(neverUnasked)
	if !syncfsWorks(v) {
		return
	}
	v.Mount("-o", "syncfs")
	for _, command := range []string{"sync -f mnt", "umount -i mnt"} {
		v.Sh("echo '" + command + "' > mnt/file; " + command)
		v.Kill()
		v.Mount("-o", "syncfs")
		expectSameText(t, "the file", v.Sh("cat mnt/file"), command+"\n")
	}
	v.Sh("echo unsynced > mnt/file")
	v.Kill()
	v.Must("unmount", v.Config)
	v.Mount("-o", "syncfs=auto")
	expectSameText(t, "the file", v.Sh("cat mnt/file; findmnt -no FSTYPE mnt"), "umount -i mnt\nfuseblk.lrcfs\n")

	v.Sh("echo more > mnt/file; mv nodes away")
	v.Await("the volume is unavailable", func() bool { return v.Run("status", v.Mnt).Code == 1 })
	v.Sh("if sync -f mnt; then exit 1; fi; mv away nodes")
	v.AwaitHealth()
	v.Sh("if lrcfs unmount mnt < mnt/file 2> said; then exit 1; fi; grep -q fuser said")
	v.Server().Signal(syscall.SIGTERM)
	if code := v.Server().Wait(); code != 0 {
		t.Errorf("exit %d", code)
	}
	expectSameText(t, "the file", v.Must("get", v.Config, "file", "-"), "more\n")
}

func TestSyncfsIsRefusedOrLeftOutWhereItCannotWork(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true, Ordinary: true})
	v.Init()
	v.Expect(1, "the option syncfs does not work here: it needs", "mount", v.Config, v.Mnt, "-o", "syncfs")
	v.Mount("-o", "syncfs=auto")
	v.Remount("-o", "syncfs,nosyncfs")
	expectSameText(t, "the type", v.Sh("findmnt -no FSTYPE mnt"), "fuse.lrcfs\n")
}

func TestSyncfsFromFstab(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, cliOptions)
	v.Init(neverUnasked)
	if !syncfsWorks(v) {
		return
	}
	withMountHelpers(t, v, bothMountHelpers+" sbin/umount.fuseblk.lrcfs", `
		echo "$PWD/vol.json $PWD/mnt fuse.lrcfs syncfs=auto,nofail,_netdev 0 0" > fstab
		mount -a
		mount -a
		[ "$(findmnt -nro FSTYPE mnt)" = fuseblk.lrcfs ]
		echo kept > mnt/file
		umount "$PWD/mnt"
		[[ $(<index/lrcfs.log) == *'"message":"unmounted"}' ]]
		[ "$(lrcfs get vol.json file -)" = kept ]`)
}

func TestOldKernelDrawsAWarning(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, cliOptions)
	v.Init()
	endWithTest(t, v)
	said := v.Sh(`
		setarch --uname-2.6 lrcfs mount vol.json mnt -o syncfs 2>&1 && exit 1
		setarch --uname-2.6 lrcfs mount vol.json mnt -o syncfs=auto 2>&1
		lrcfs unmount mnt`)
	for _, want := range []string{"it needs Linux 6.18 or later, and this is Linux 2.6", "fully supported from Linux 6.1"} {
		if !strings.Contains(said, want) {
			t.Errorf("%q lacks %q", said, want)
		}
	}
}

func TestServerThatIsAloneInItsNamespaceCanBeKilled(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, cliOptions)
	v.Init()
	if !syncfsWorks(v) {
		return
	}
	// If it hangs all the same, only an abort of its connection ends it.
	v.Sh(`mkdir control; mount -t fusectl none control; trap 'umount control' EXIT
		for _ in 1 2 3 4 5; do
			: > log
			unshare --mount lrcfs mount --foreground -o syncfs vol.json mnt 2> log & server=$!
			until grep -q '"mounted"' log; do kill -0 $server; sleep 0.02; done
			IFS=: read -r major minor < <(awk '/ fuseblk.lrcfs / && $5 == "'$PWD/mnt'" {print $3}' /proc/$server/mountinfo)
			kill -9 $server
			timeout 20 tail -s 0.02 --pid $server -f /dev/null || { echo > control/$((major << 20 | minor))/abort; exit 1; }
		done`)
}
