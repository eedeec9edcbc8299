// Package harness runs the built program against real mounts, for tests. Every
// server is a process of its own, and is killed at a deadline, which fails
// whatever waits on its mount.
package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/isolate"
)

const (
	scratchVariable = "LRCFS_TEST_SCRATCH"
	// programVariable names a program to test in place of a fresh build.
	programVariable = "LRCFS_TEST_PROGRAM"
)

// Main is the TestMain of a package that uses the harness. It runs the tests in
// a mount namespace of their own, so that no mount can outlive them.
func Main(m *testing.M) {
	if os.Getenv(scratchVariable) != "" {
		if err := openFuseToAll(); err != nil {
			fmt.Fprintln(os.Stderr, "harness:", err)
			os.Exit(1)
		}
		os.Exit(m.Run())
	}
	if err := runInNamespace(); err != nil {
		fmt.Fprintln(os.Stderr, "harness:", err)
		os.Exit(1)
	}
}

func runInNamespace() error {
	if os.Geteuid() != 0 {
		return errors.New("these tests mount disks and change user, so they need root; make test uses sudo")
	}
	scratch, err := os.MkdirTemp("", "lrcfs-test-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	if err := errors.Join(os.Chmod(scratch, 0o755), build(scratch)); err != nil {
		return err
	}
	return isolate.Rerun(scratchVariable + "=" + scratch)
}

// build makes the program as it is shipped, and again with the race detector if
// the tests have it.
func build(scratch string) error {
	plain, checked := filepath.Join(scratch, "plain", "lrcfs"), filepath.Join(scratch, "lrcfs")
	var err error
	if given := os.Getenv(programVariable); given != "" {
		err = errors.Join(os.Mkdir(filepath.Dir(plain), 0o755), os.Symlink(given, plain))
	} else if err = compile("-o", plain); err == nil && racing() {
		return compile("-race", "-o", checked)
	}
	return errors.Join(err, os.Symlink(plain, checked))
}

func compile(flags ...string) error {
	args := slices.Concat([]string{"build", "-buildvcs=false"}, flags, []string{"github.com/lrcfs/lrcfs/cmd/lrcfs"})
	if out, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("building lrcfs: %w\n%s", err, out)
	}
	return nil
}

func racing() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// openFuseToAll gives this namespace the /dev/fuse that udev would make. In a
// container it is often for root alone.
func openFuseToAll() error {
	var device unix.Stat_t
	if err := unix.Stat("/dev/fuse", &device); err != nil {
		return fmt.Errorf("/dev/fuse: %w", err)
	}
	if device.Mode&0o666 == 0o666 {
		return nil
	}
	dir := filepath.Join(os.Getenv(scratchVariable), "dev")
	node := filepath.Join(dir, "fuse")
	return errors.Join(
		os.Mkdir(dir, 0o755), unix.Mount("tmpfs", dir, "tmpfs", 0, "size=4k"),
		unix.Mknod(node, unix.S_IFCHR, int(device.Rdev)), os.Chmod(node, 0o666),
		unix.Mount(node, "/dev/fuse", "", unix.MS_BIND, ""),
	)
}
