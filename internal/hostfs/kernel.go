package hostfs

import (
	"cmp"
	"fmt"

	"golang.org/x/sys/unix"
)

// A Kernel is a version of Linux.
type Kernel struct{ Major, Minor int }

// RunningKernel returns the host's version, or zero if that cannot be told.
func RunningKernel() Kernel {
	var name unix.Utsname
	var k Kernel
	if unix.Uname(&name) == nil {
		_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &k.Major, &k.Minor)
	}
	return k
}

// Before reports whether k is the older.
func (k Kernel) Before(other Kernel) bool {
	return cmp.Or(k.Major-other.Major, k.Minor-other.Minor) < 0
}

func (k Kernel) String() string { return fmt.Sprintf("Linux %d.%d", k.Major, k.Minor) }
