package node

import (
	"syscall"
	"unsafe"
)

// Go lets other goroutines past a system call only once it has seen it block,
// so with few cores the nodes' calls would start one after another. These tell
// it beforehand. The runtime promises to keep both: see go.dev/issue/67401.
// Gain: 57% on small writes with fsync (docs/performance.md).

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

// blockingCall makes a system call that is likely to wait for a disk. It is not
// restarted after a signal.
func blockingCall(trap uintptr, fd int, p []byte, off int64) (int, error) {
	n, errno := handOff(trap, uintptr(fd), unsafe.SliceData(p), uintptr(len(p)), uintptr(off))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// handOff must neither grow its stack nor call the race detector.
//
//go:nosplit
//go:norace
func handOff(trap, fd uintptr, p *byte, size, off uintptr) (uintptr, syscall.Errno) {
	entersyscallblock()
	n, _, errno := syscall.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(p)), size, off, 0, 0)
	exitsyscall()
	return n, errno
}
