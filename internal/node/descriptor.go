package node

import (
	"errors"
	"io"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// A descriptor is an open file that is closed by the last user to release it.
// So nobody waits for a call that hangs, and no call meets a reused number.
type descriptor struct {
	fd   int
	id   fileID
	refs atomic.Int32
	// cached says that calls are not expected to wait for a disk.
	cached bool
}

// A fileID names an inode. The number is not reused while the inode is open.
type fileID struct{ dev, ino uint64 }

func idOf(st *unix.Stat_t) fileID { return fileID{st.Dev, st.Ino} }

func isRegular(st *unix.Stat_t) bool { return st.Mode&unix.S_IFMT == unix.S_IFREG }

// openAt returns a descriptor with one reference, and fills st.
func openAt(dir int, name string, flags int, st *unix.Stat_t) (*descriptor, error) {
	d := new(descriptor)
	err := restart(func() (err error) {
		d.fd, err = unix.Openat(dir, name, flags|unix.O_CLOEXEC, 0o600)
		return err
	})
	if err != nil {
		return nil, err
	}
	d.refs.Store(1)
	if err := d.stat(st); err != nil {
		d.release()
		return nil, err
	}
	d.id = idOf(st)
	return d, nil
}

// retain adds a reference, and reports false if the file is closed already.
func (d *descriptor) retain() bool {
	for {
		n := d.refs.Load()
		if n == 0 {
			return false
		}
		if d.refs.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

func (d *descriptor) release() {
	if d.refs.Add(-1) == 0 {
		_ = unix.Close(d.fd) // only a sync promises anything
	}
}

func (d *descriptor) stat(st *unix.Stat_t) error {
	return restart(func() error { return unix.Fstat(d.fd, st) })
}

// statEntry describes an entry of the directory d, following no link.
func (d *descriptor) statEntry(name string, st *unix.Stat_t) error {
	return restart(func() error { return unix.Fstatat(d.fd, name, st, unix.AT_SYMLINK_NOFOLLOW) })
}

// fileSize returns the size of a regular file in the directory d. It asks the
// server of a network filesystem, since another host may have appended.
func (d *descriptor) fileSize(name string) (int64, error) {
	var stx unix.Statx_t
	err := restart(func() error {
		return unix.Statx(d.fd, name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_STATX_FORCE_SYNC, unix.STATX_TYPE|unix.STATX_SIZE, &stx)
	})
	switch {
	case err != nil:
		return 0, err
	case stx.Mode&unix.S_IFMT != unix.S_IFREG:
		return 0, errNotRegular
	}
	return int64(stx.Size), nil
}

func (d *descriptor) unlink(name string) error {
	return restart(func() error { return unix.Unlinkat(d.fd, name, 0) })
}

func (d *descriptor) sync() error     { return d.flush(unix.SYS_FSYNC) }
func (d *descriptor) syncData() error { return d.flush(unix.SYS_FDATASYNC) }

func (d *descriptor) flush(trap uintptr) error {
	return restart(func() error {
		_, err := d.call(trap, nil, 0)
		return err
	})
}

func (d *descriptor) readAt(p []byte, off int64) (int, error) {
	done := 0
	for done < len(p) {
		n, err := d.call(unix.SYS_PREAD64, p[done:], off+int64(done))
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return done, err
		case n == 0:
			return done, io.EOF
		default:
			done += n
		}
	}
	return done, nil
}

func (d *descriptor) write(p []byte) error {
	for len(p) > 0 {
		n, err := unix.Write(d.fd, p)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return err
		case n == 0:
			return io.ErrShortWrite
		default:
			p = p[n:]
		}
	}
	return nil
}

// restart repeats a call that a signal interrupts. The Go runtime sends many,
// and network and FUSE filesystems let them through.
func restart(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
