package node

import (
	"syscall"
	"unsafe"
)

// Go lets other goroutines past a system call only once it has seen it block,
// so with few cores the nodes' calls would start one after another. These tell
// it beforehand. The runtime promises to keep both: see go.dev/issue/67401.
// Gain: 57% on small writes with fsync.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

// call makes a system call that may have to wait for a disk. It is not restarted after
// a signal. Telling the scheduler wakes a thread, which is dearer than a call from memory.
func (d *descriptor) call(trap uintptr, p []byte, off int64) (int, error) {
	var n uintptr
	var errno syscall.Errno
	if d.cached {
		n, _, errno = syscall.Syscall6(trap, uintptr(d.fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), uintptr(off), 0, 0)
	} else {
		n, errno = handOff(trap, uintptr(d.fd), unsafe.SliceData(p), uintptr(len(p)), uintptr(off))
	}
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

// GrowStack gives a new goroutine the stack that a call to a node needs. To grow it
// later, in steps and with many frames to move, costs more than the call itself.
//
//go:noinline
func GrowStack() {
	var room [5 << 10]byte
	use(&room)
}

//go:noinline
func use(*[5 << 10]byte) {}
