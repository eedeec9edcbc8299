package integration

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/test/harness"
)

// The load is of many programs at once, with a repair beside them.
const heavyLoad = `
together() { for pid in $(jobs -p); do wait $pid; done; }
for i in 0 1 2 3; do dd if=/dev/zero of=mnt/$i bs=1M count=20 conv=fsync status=none & done; together
find nodes -type f -exec dd if={} iflag=nocache count=0 status=none \;
rm -r nodes/1
for i in $(seq 48); do dd if=mnt/$((i%4)) of=/dev/null bs=1M skip=$((i/3)) count=3 iflag=direct status=none & done; together
lrcfs status vol.json --wait 1m
`

// inBackground runs a script that mounts in the background, and sees to it that
// the mount ends with the test.
func inBackground(t *testing.T, v *harness.Volume, script string) {
	t.Helper()
	t.Cleanup(func() {
		if pid := v.Status().PID; pid != 0 {
			_ = syscall.Kill(pid, syscall.SIGKILL) // it may just have ended
		}
		_ = syscall.Unmount(v.Mnt, syscall.MNT_DETACH) // it is there only after a failure
	})
	v.Sh(script)
}

func TestMountWorksAtTheLimitsThatItAsksFor(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true, Ordinary: true})
	v.Init()
	refusal := regexp.MustCompile(`\((RLIMIT_\w+).* needs (\d+);`)
	var enough []string
	for name, tight := range map[string]int64{"nofile": 128, "fsize": 15 << 20, "data": 300 << 20, "as": 3<<30 - 1} {
		for _, command := range [][]string{{"mount", v.Config, v.Mnt}, {"scrub", v.Config}} {
			r := v.Exec(v.Command("prlimit", append([]string{fmt.Sprintf("--%s=%d", name, tight), "lrcfs"}, command...)...))
			found := refusal.FindStringSubmatch(r.Stderr)
			if r.Code != 1 || found == nil || found[1] != "RLIMIT_"+strings.ToUpper(name) {
				v.Run("unmount", v.Mnt)
				t.Fatalf("%s with %s at %d: %s", command[0], name, tight, r)
			}
			enough = append(enough, "--"+name+"="+found[2])
		}
	}
	inBackground(t, v, "prlimit "+strings.Join(enough, " ")+" lrcfs mount vol.json mnt"+heavyLoad+"lrcfs unmount mnt")
	log, err := os.ReadFile(v.Path("index", "lrcfs.log"))
	blame := regexp.MustCompile(`node [^1] is|"error"`)
	if err != nil || blame.Match(log) {
		t.Errorf("error %v, and the log has:\n%s", err, log)
	}
}

func TestHostileUmask(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 4, Plain: true, Ordinary: true})
	v.Sh("umask 777; lrcfs init vol.json nodes/{0,1,2,3}")
	inBackground(t, v, `
		(umask 777; lrcfs mount vol.json mnt; [ $(lrcfs hold vol.json -- sh -c umask) = 0777 ])
		echo kept >mnt/file; lrcfs unmount mnt
		(umask 0; lrcfs mount vol.json mnt); grep -q kept mnt/file; sync mnt; lrcfs scrub vol.json; lrcfs unmount mnt
		[ -z "$(find nodes -perm /077)" ]`)
}

func TestReadingNeedsNothingWritable(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 4, Plain: true})
	harness.Check(t, os.WriteFile(v.At("file"), []byte("kept\n"), 0o644))
	v.Must("snapshot", "create", v.Config, "then")
	v.Unmount()
	const read = `
		trap 'lrcfs unmount mnt 2>/dev/null || true' EXIT
		for dir in /run /tmp "$HOME"; do mount --rbind "$dir" "$dir"; mount -o remount,bind,ro "$dir"; done
		cd "$HOME"; [ ! -w . -a ! -w nodes/0 ]
		lrcfs snapshot list vol.json | grep -q then
		{ lrcfs status vol.json || true; } | grep -E '^State +(healthy|read-only)'
		for how in --options=ro --salvage; do
			lrcfs mount vol.json mnt $how; grep -q kept mnt/file; grep -q kept mnt/.snapshots/then/file; lrcfs unmount mnt
		done`
	for _, before := range []string{"true", "rm -r index"} {
		v.Sh(before)
		if r := v.Exec(v.Command("unshare", "--mount", "bash", "-eu", "-c", read)); r.Code != 0 {
			t.Errorf("after %s: %s", before, r)
		}
	}
}

// Permissions refuse with another error than a read-only filesystem, and not for root.
func TestReadingNeedsNoPermissionToWrite(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 4, Plain: true, Ordinary: true, Deadline: time.Minute})
	v.Sh("echo kept >mnt/file; sync mnt/file")
	v.Unmount()
	for _, before := range []string{"true", "chmod u+w .; chmod -R u+w index; rm -r index"} {
		v.Sh(before + "; chmod a-w .; chmod -R a-w nodes; [ ! -d index ] || chmod -R a-w index")
		for _, how := range []string{"--options=ro", "--salvage"} {
			inBackground(t, v, "lrcfs mount vol.json mnt "+how+"; grep -q kept mnt/file; lrcfs unmount mnt")
		}
	}
}
