package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

// Nothing is written to the volume, so no commit can show the fault.
func TestIdleVolumeIsHealthyOnlyIfACommitWouldSucceed(t *testing.T) {
	for name, c := range map[string]struct {
		spoil, mend string
		state       fleet.State
		reason      string
	}{
		"full":      {"! cat /dev/zero > disk/other", "rm disk/other", fleet.Full, "free some"},
		"no inodes": {"! touch disk/other{1..200}", "rm disk/other*", fleet.Full, "free some"},
		"read-only": {"mount -o remount,ro disk", "mount -o remount,rw disk", fleet.Offline, "read-only file system"},
		"immutable": {"chattr +i disk/node", "chattr -i disk/node", fleet.Offline, "takes no writes"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.Prepare(t, harness.Options{Nodes: 4, Plain: true, Deadline: time.Minute})
			harness.Tmpfs(t, v.Path("disk"), 20<<20)
			v.Sh("mount -o remount,nr_inodes=100 disk")
			v.Nodes[1] = v.Path("disk", "node")
			v.Init()
			for _, mounted := range []bool{false, true} {
				if mounted {
					v.Mount()
					v.Must("scrub", v.Config) // which closes the open segments
				}
				v.Await("the fault can be made", func() bool { return v.Exec(v.Command("bash", "-c", c.spoil)).Code == 0 })
				s := v.Status()
				if n := s.Nodes[1]; s.State == service.Healthy || n.State != c.state || !strings.Contains(n.Reason, c.reason) {
					t.Errorf("mounted: %t; %+v", mounted, s)
				}
				v.Sh(c.mend)
				v.AwaitHealth()
			}
		})
	}
}

func TestRemovalsGoOnBesideADiskThatOthersHaveFilled(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 4, Plain: true, Deadline: time.Minute})
	harness.Tmpfs(t, v.Path("disk"), 20<<20)
	v.Nodes[1] = v.Path("disk", "node")
	v.WriteConfig(v.Config, v.Nodes)
	v.Expect(0, "will stay unused", "init", v.Config)
	v.Mount()
	v.Sh("for i in {1..20}; do head -c 1M /dev/urandom > mnt/$i; done; sync mnt; ! cat /dev/zero > disk/other")
	v.Sh("for i in {1..20..2}; do rm mnt/$i; sync mnt; done")
	v.Must("compact", v.Config)
	v.AwaitHealth()
	harness.Check(t, harness.WriteRandom(v.At("new"), 1, 1<<20))
	v.CleanScrub()
}

func TestReadOnlyNodesCanBeRead(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true, Deadline: time.Minute})
	want := fillNodes(t, v)
	v.Kill()
	v.DeleteNodes(4) // which gives repair something to try
	v.Sh("rm -r index; mount --bind -o ro nodes nodes")
	t.Cleanup(func() { _ = unix.Unmount(v.Path("nodes"), unix.MNT_DETACH) })
	for _, flags := range [][]string{{"-o", "ro"}, {"--salvage"}, nil} {
		v.Mount(flags...)
		if !slices.Contains(flags, "--salvage") { // which watches no node
			v.Await("the nodes have been let go of", func() bool {
				return !strings.Contains(v.Sh(fmt.Sprintf("ls -l /proc/%d/fd || true", v.Server().PID())), v.Nodes[0])
			})
		}
		want.Verify(t, v.Mnt)
		v.Unmount()
	}
	v.Expect(1, "read-only file system", "status", v.Config)
}
