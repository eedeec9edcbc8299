// Package isolate runs a package's tests in a mount namespace of their own. No
// mount can then outlive them. Nor can a namespace that another package makes
// copy their mounts, which would hold up an unmount until that package ends.
package isolate

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"
)

const variable = "LRCFS_TEST_ISOLATED"

// Main is a TestMain. Only root can make a namespace, so others go without.
func Main(m *testing.M) {
	if os.Getenv(variable) != "" || os.Geteuid() != 0 {
		os.Exit(m.Run())
	}
	if err := Rerun(); err != nil {
		fmt.Fprintln(os.Stderr, "isolate:", err)
		os.Exit(1)
	}
}

// Rerun runs this program again in a new mount namespace, with more variables.
func Rerun(env ...string) error {
	runtime.LockOSThread() // the child dies with the thread that started it
	tests := exec.Command("/proc/self/exe", os.Args[1:]...)
	tests.Env = append(append(os.Environ(), env...), variable+"=1")
	tests.Stdout, tests.Stderr = os.Stdout, os.Stderr
	tests.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	return tests.Run()
}
