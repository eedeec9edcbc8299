package fs

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/hostfs"
)

// The kernel has sync and umount wait only for a FUSE server that it trusts, such as
// one that was able to mount a block device. So the option syncfs mounts a tiny loop
// device. That takes the place of the Source in the mount table, and holds its text.

const (
	blockType = "fuseblk." + subtype
	blockSize = 4096 // of the device too, which has room for any path
)

// blockSyncsSince is the kernel from which such a mount is told of a sync.
var blockSyncsSince = hostfs.Kernel{Major: 6, Minor: 18}

func attachBlock(dir, source string, f mountFlags) (int, error) {
	if kernel := hostfs.RunningKernel(); kernel.Before(blockSyncsSince) {
		return -1, fmt.Errorf("it needs %s or later, and this is %s", blockSyncsSince, kernel)
	}
	if os.Geteuid() != 0 {
		return -1, errors.New("it needs root, for a loop device")
	}
	if _, err := findFusermount(); err != nil { // see release
		return -1, errors.New("it needs fusermount3; install the package fuse3")
	}
	if _, err := pinNamespace(); err != nil {
		return -1, fmt.Errorf("it needs /proc: %w", err)
	}
	loop, err := newLoopDevice(source)
	if err != nil {
		return -1, fmt.Errorf("it needs a loop device: %w", err)
	}
	defer loop.Close()
	return attachDirectly(dir, loop.Name(), blockType, f)
}

// pinNamespace has our mount namespace outlast our other descriptors. Otherwise the last
// process in it would unmount as it exits, and wait for ever for its own answer.
var pinNamespace = sync.OnceValues(func() (int, error) {
	return unix.Open("/proc/self/ns/mnt", unix.O_RDONLY|unix.O_CLOEXEC, 0)
})

// newLoopDevice returns a device that holds a label, and goes with its last user.
func newLoopDevice(label string) (*os.File, error) {
	fd, err := unix.MemfdCreate(subtype, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	backing := os.NewFile(uintptr(fd), "memory")
	defer backing.Close()
	block := make([]byte, blockSize)
	copy(block, label)
	if _, err := backing.Write(block); err != nil {
		return nil, err
	}
	control, err := os.OpenFile("/dev/loop-control", os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer control.Close()
	for range 100 {
		loop, err := takeFreeLoop(control, backing)
		if !errors.Is(err, unix.EBUSY) { // or another process was quicker
			return loop, err
		}
	}
	return nil, unix.EBUSY
}

func takeFreeLoop(control, backing *os.File) (*os.File, error) {
	number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
	if err != nil {
		return nil, err
	}
	loop, err := os.OpenFile(fmt.Sprint("/dev/loop", number), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	setting := unix.LoopConfig{Fd: uint32(backing.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}
	if err := unix.IoctlLoopConfigure(int(loop.Fd()), &setting); err != nil {
		return nil, errors.Join(err, loop.Close())
	}
	return loop, nil
}

// label returns the Source that a mount was made with, or else what the table shows.
func (m mountEntry) label() (string, error) {
	if m.fsType != blockType {
		return m.source, nil
	}
	loop, err := os.Open(m.source)
	if err != nil {
		return m.source, err
	}
	defer loop.Close()
	block := make([]byte, blockSize)
	if _, err := io.ReadFull(loop, block); err != nil {
		return m.source, err
	}
	return string(bytes.TrimRight(block, "\x00")), nil
}
