package node

import (
	"errors"
	"io"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/buffer"
)

// Shares in bulk are seldom wanted twice, since the kernel caches the files that they
// decode to. In the page cache they would only push those out, and filling it takes
// a quarter of the processor's time in a sequential read.

const (
	bulk = 128 << 10 // bytes in one read, or between two syncs
	// sector is a multiple of what any usual disk demands of direct I/O.
	sector = 4096
)

// ReadBuffer returns room for a read of n bytes at an offset. A disk can fill it directly.
func ReadBuffer(n int, off int64) (*buffer.Buffer, []byte) {
	if n < bulk {
		buf := buffer.Get(n)
		return buf, buf.B
	}
	buf := buffer.Get(n + sector)
	return buf, buf.B[skew(buf.B, off):][:n]
}

// skew returns how far into p the bytes at an offset belong, for sectors to be aligned.
func skew(p []byte, off int64) int {
	return int((uintptr(off) - uintptr(unsafe.Pointer(unsafe.SliceData(p)))) % sector)
}

// readsDirectly reports whether a read should go past the page cache.
func (a *attachment) readsDirectly(p []byte, off int64) bool {
	return a.direct.Load() && len(p) >= bulk && off >= 0 && skew(p, off) == 0
}

// takesDirectIO reports whether direct I/O is known to serve a type of filesystem well.
func takesDirectIO(sfs *unix.Statfs_t) bool {
	return sfs.Type == unix.EXT4_SUPER_MAGIC || sfs.Type == unix.XFS_SUPER_MAGIC || sfs.Type == unix.BTRFS_SUPER_MAGIC
}

// readDirectly makes one request of the disk. If that neither fills p nor fails, an
// ordinary read has to find out why.
func (a *attachment) readDirectly(name string, p []byte, off int64) (filled bool, failure error) {
	f, _, err := a.open(name, unix.O_DIRECT)
	if err == nil {
		defer f.release()
		err = f.readSectors(p, off)
	}
	if errors.Is(err, unix.EINVAL) {
		a.direct.Store(false)
	}
	if errors.Is(err, unix.EIO) { // a failing disk is slow, so it is not asked twice
		return false, err
	}
	return err == nil, nil
}

// readSectors reads the partial sectors at either end into a buffer of its own.
func (d *descriptor) readSectors(p []byte, off int64) error {
	buf := buffer.Get(3 * sector)
	defer buf.Release()
	ends := buf.B[skew(buf.B, 0):][:2*sector]
	before := int(off % sector)
	middle := p[sector-before:]
	middle, tail := middle[:len(middle)&^(sector-1)], middle[len(middle)&^(sector-1):]

	vector := make([]unix.Iovec, 0, 3)
	for _, part := range [][]byte{ends[:sector], middle, ends[sector:]} {
		vector = append(vector, unix.Iovec{Base: &part[0], Len: uint64(len(part))})
	}
	if len(tail) == 0 {
		vector = vector[:2]
	}
	n, errno := handOff(unix.SYS_PREADV, uintptr(d.fd), (*byte)(unsafe.Pointer(&vector[0])), uintptr(len(vector)), uintptr(off)-uintptr(before))
	runtime.KeepAlive(vector)
	if errno != 0 {
		return errno
	}
	if int(n) < before+len(p) {
		return io.ErrUnexpectedEOF
	}
	copy(p, ends[before:sector])
	copy(tail, ends[sector:])
	return nil
}

// dropPages is only a hint.
func (d *descriptor) dropPages(off, n int64) { _ = unix.Fadvise(d.fd, off, n, unix.FADV_DONTNEED) }
