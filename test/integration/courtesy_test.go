package integration

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

func TestMountPointDoesForTheConfiguration(t *testing.T) {
	t.Parallel()
	for _, option := range []string{"nosyncfs", "syncfs=auto"} {
		v := harness.Prepare(t, cliOptions)
		v.Init()
		v.Mount("-o", option)
		v.Sh(`
			echo text > mnt/file; mkdir mnt/dir; ln -s mnt link
			for command in status repair scrub compact refresh upgrade plan audit ls "snapshot list"; do lrcfs $command mnt/; done
			lrcfs hold link -- true
			lrcfs get mnt file copy; cmp copy mnt/file
			(cd mnt; lrcfs status .)`)
		v.Expect(2, "the place where it is mounted", "status", "mnt/dir")
		v.Must("unmount", "vol.json")
		v.Expect(1, "is not mounted", "unmount", "vol.json")
		v.Expect(2, "this is a directory", "status", "mnt")
	}
}

func TestAnotherUserIsNotToldThatAMountedVolumeIsUnmounted(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, cliOptions)
	v.Init()
	v.Mount("-o", "syncfs=auto")
	said := v.Sh("if setpriv --reuid 65534 --regid 65534 --clear-groups lrcfs unmount vol.json 2>&1; then exit 1; fi")
	if !strings.Contains(said, "as root") {
		t.Errorf("it said %q", said)
	}
}

func TestMountingOverFilesWarns(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, cliOptions)
	v.Init()
	endWithTest(t, v)
	const script = "lrcfs mount vol.json mnt 2>&1; lrcfs unmount mnt"
	expectSameText(t, "the output", v.Sh(script), "")
	if said := v.Sh("touch mnt/.hidden; " + script); !strings.Contains(said, "is not empty") {
		t.Errorf("it said %q", said)
	}
}

func TestInitSaysWhoOwnsTheTopDirectory(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ flag, said, owner string }{
		{"--survive=1", "belongs to root, and not to some\\x1bone", "0:0"},
		{"--owner=nobody", "belongs to nobody", "65534:65534"},
		{"--owner=4000:root", "allow_other", "4000:0"},
	} {
		v := harness.Prepare(t, cliOptions)
		v.Env = []string{"SUDO_USER=some\x1bone"}
		for _, bad := range []string{"", "no-such-user", "root:no-such-group", "-1", "4294967295", ":0"} {
			v.Expect(2, "--owner", "init", v.Config, "a", "b", "c", "--owner="+bad)
		}
		v.Expect(0, c.said, "init", v.Config, "a", "b", "c", c.flag)
		v.Mount()
		expectSameText(t, "the owner", v.Sh("stat -c %u:%g mnt"), c.owner+"\n")
	}
}

func TestSnapshotsAreNamedAfterTheTime(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, cliOptions)
	v.Init(`"snapshots": {"monthly": 2}`)
	first := v.Must("snapshot", "create", v.Config)
	v.Mount("-o", "ro")
	v.Remount()
	second := v.Must("snapshot", "create", v.Mnt)
	if !regexp.MustCompile(`^(\d{4}-\d\d-\d\dT\d{6}Z\n){2}$`).MatchString(first+second) || first == second {
		t.Errorf("the names are %q and %q", first, second)
	}
	v.Await("a timed one beside those", func() bool {
		list, _ := harness.JSON[service.SnapshotList](v, "snapshot", "list", v.Config)
		timed := slices.DeleteFunc(slices.Clone(list.Snapshots), func(s service.SnapshotStatus) bool { return !s.Timed })
		return len(timed) > 0 && len(list.Snapshots) == len(timed)+2
	})
}
