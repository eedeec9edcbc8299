package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

const diskSize = 2 * gib

// A loop is a loop device that this process set up. It goes when its last user does.
type loop struct{ *os.File }

func newLoop(dir string) loop {
	image := must(os.CreateTemp(dir, "disk"))
	defer image.Close()
	check(errors.Join(os.Remove(image.Name()), image.Truncate(diskSize)))
	control := must(os.Open("/dev/loop-control"))
	defer control.Close()
	free := must(unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE))
	device := must(os.OpenFile(fmt.Sprint("/dev/loop", free), os.O_RDWR, 0))
	// This fails if another has taken the device meanwhile, so only our own is ever formatted.
	check(unix.IoctlLoopConfigure(int(device.Fd()), &unix.LoopConfig{
		Fd: uint32(image.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR | unix.LO_FLAGS_DIRECT_IO},
	}))
	return loop{device}
}

func (l loop) numbers() string {
	var st unix.Stat_t
	check(unix.Fstat(int(l.Fd()), &st))
	return fmt.Sprintf("%d:%d", unix.Major(st.Rdev), unix.Minor(st.Rdev))
}

// What a slow disk can read in a second.
const slowReads, slowMiB = 150, 20

// A throttle is a cgroup that holds this process, and those that it starts.
type throttle struct {
	parent, dir string
	unified     bool
}

func newThrottle() throttle {
	t := throttle{parent: "/sys/fs/cgroup/blkio"}
	if _, err := os.Stat(t.parent); err != nil {
		t = throttle{parent: "/sys/fs/cgroup", unified: true}
		if err := os.WriteFile(filepath.Join(t.parent, "cgroup.subtree_control"), []byte("+io"), 0); err != nil {
			check(fmt.Errorf("slow disks need the blkio controller of cgroup v1, or the io controller of v2: %w", err))
		}
	}
	t.dir = must(os.MkdirTemp(t.parent, "lrcfs-bench-"))
	t.set("cgroup.procs", "0")
	return t
}

func (t throttle) set(file, value string) {
	check(os.WriteFile(filepath.Join(t.dir, file), []byte(value), 0))
}

func (t throttle) slow(disk loop) {
	if t.unified {
		t.set("io.max", fmt.Sprintf("%s riops=%d rbps=%d", disk.numbers(), slowReads, slowMiB*mib))
		return
	}
	t.set("blkio.throttle.read_iops_device", fmt.Sprint(disk.numbers(), " ", slowReads))
	t.set("blkio.throttle.read_bps_device", fmt.Sprint(disk.numbers(), " ", slowMiB*mib))
}

// remove moves out whatever is still in the group.
func (t throttle) remove() {
	for _, pid := range strings.Fields(string(must(os.ReadFile(filepath.Join(t.dir, "cgroup.procs"))))) {
		_ = os.WriteFile(filepath.Join(t.parent, "cgroup.procs"), []byte(pid), 0) // it may have ended
	}
	check(os.Remove(t.dir))
}
