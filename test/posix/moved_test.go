package posix

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

func TestCommandsReachAMountThatIsMovedOrCovered(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, quick)
	v.Mnt = v.Path("old", "mnt")
	check(t, os.MkdirAll(v.Mnt, 0o755))
	v.Init()
	v.Mount()
	check(t, os.Rename(v.Path("old"), v.Path("new")))
	v.Expect(0, "healthy", "status", v.Config)
	check(t, os.Rename(v.Path("new"), v.Path("old")))

	check(t, unix.Mount("tmpfs", v.Mnt, "tmpfs", 0, ""))
	v.Expect(0, "healthy", "status", v.Config)
	v.Expect(1, "mounted over it", "unmount", v.Mnt)
	check(t, unix.Unmount(v.Mnt, 0))
	v.Unmount()
}
