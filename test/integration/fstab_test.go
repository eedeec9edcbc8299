package integration

import (
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/test/harness"
)

// withMountHelpers runs a script where /sbin holds only mount.fuse and the given
// links to lrcfs, and /etc/fstab is the file fstab. Whatever it starts ends with it.
func withMountHelpers(t *testing.T, v *harness.Volume, links, script string) {
	t.Helper()
	prelude := `
		trap 'echo "failed: $BASH_COMMAND" >&2' ERR
		mkdir sbin bin
		cp /sbin/mount.fuse3 sbin/mount.fuse
		for link in ` + links + `; do ln -s "$(command -v lrcfs)" "$link"; done
		touch fstab
		mount -t tmpfs tmpfs /run
		mount --bind fstab /etc/fstab
		mount --bind bin /usr/local/bin
		mount --bind sbin /sbin
		exits() { local code=0; "${@:2}" 2>said || code=$?; [ "$code" = "$1" ] || { echo "exit $code: $(<said)" >&2; false; }; }
		`
	r := v.Exec(v.Command("unshare", "--pid", "--mount-proc", "--kill-child", "bash", "-Eeuo", "pipefail", "-c", prelude+script))
	if r.Code != 0 {
		t.Fatal(r)
	}
}

const bothMountHelpers = "sbin/mount.fuse.lrcfs sbin/umount.fuse.lrcfs"

func TestMountFromFstab(t *testing.T) {
	t.Parallel()
	for name, links := range map[string]string{"our helper": bothMountHelpers, "mount.fuse": "bin/lrcfs"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.New(t, harness.Options{Memory: true, Plain: true})
			v.Sh("echo kept > mnt/file")
			v.Unmount()
			harness.Check(t, os.RemoveAll(v.Index)) // so that getting ready takes some work
			withMountHelpers(t, v, links, `
				echo "$PWD/vol.json $PWD/mnt fuse.lrcfs rw,dev,suid,nofail,noatime,_netdev 0 0" > fstab
				mount "$PWD/mnt"
				read -r line < mnt/file
				[ "$line" = kept ]
				[ "$(findmnt -nro SOURCE,FSTYPE,VFS-OPTIONS mnt)" = "$PWD/vol.json fuse.lrcfs rw,noatime" ]
				mount -a
				echo more > mnt/new
				umount mnt
				mount -t fuse.lrcfs -o ro,nosuid "$PWD/vol.json" mnt
				[ "$(findmnt -nro VFS-OPTIONS mnt)" = ro,nosuid,noatime ]
				grep -q more mnt/new
				exits 1 touch mnt/other
				lrcfs unmount mnt`)
		})
	}
}

func TestMountHelperKeepsToTheRulesOfMount(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true})
	v.Init()
	withMountHelpers(t, v, bothMountHelpers, `
		mount --fake -snv -t fuse.lrcfs vol.json mnt
		exits 32 mountpoint mnt
		exits 1 mount -t fuse.lrcfs -o bogus vol.json mnt
		grep -q 'unknown mount option "bogus"' said
		exits 1 mount -t fuse.lrcfs absent.json mnt
		grep -q absent.json said
		mv nodes away
		exits 32 mount -t fuse.lrcfs vol.json mnt
		grep -q nodes/0 said
		mv away nodes

		for dir in mnt "$PWD/mnt"; do
			rm -f index/lrcfs.log
			mount -t fuse.lrcfs -o _netdev vol.json mnt
			head -c 3M /dev/urandom > mnt/file
			exits 32 umount "$dir" < mnt/file
			grep -q fuser said
			umount "$dir"
			[[ $(<index/lrcfs.log) == *'"message":"unmounted"}' ]]
		done
		for flag in --lazy --force; do
			mount -t fuse.lrcfs vol.json mnt
			umount $flag mnt
			exits 32 mountpoint mnt
		done`)
}

func TestSystemdHearsWhenTheMountIsReady(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Memory: true, Plain: true})
	v.Sh("echo kept > mnt/file")
	v.Unmount()
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: v.Path("notify")})
	harness.Check(t, err)
	defer socket.Close()
	harness.Check(t, socket.SetDeadline(time.Now().Add(2*time.Minute)))

	unit, err := os.ReadFile("../../packaging/lrcfs@.service")
	harness.Check(t, err)
	_, command, _ := strings.Cut(string(unit), "\nExecStart=@BINDIR@/lrcfs ")
	command, _, _ = strings.Cut(command, "\n")
	values := map[string]string{"CONFIG": v.Config, "DIR": v.Mnt, "OPTIONS": "allow_other"}
	v.Env = []string{"NOTIFY_SOCKET=" + v.Path("notify")}
	server := v.Start(strings.Fields(os.Expand(command, func(name string) string { return values[name] }))...)

	message := make([]byte, 100)
	n, err := socket.Read(message)
	if string(message[:max(n, 0)]) != "READY=1" {
		t.Fatalf("heard %q, %v", message[:max(n, 0)], err)
	}
	file, err := os.OpenFile(v.At("file"), os.O_WRONLY|os.O_APPEND, 0)
	harness.Check(t, err)
	defer file.Close()
	_, err = file.WriteString("and more\n")
	harness.Check(t, err)

	// systemctl stop, with a file still open and not synced.
	server.Signal(syscall.SIGTERM)
	if server.Wait() != 0 {
		t.Errorf("exit %d", server.Wait())
	}
	v.Env = nil
	v.Mount()
	if got := v.Sh("cat mnt/file"); got != "kept\nand more\n" {
		t.Errorf("the file holds %q", got)
	}
}
