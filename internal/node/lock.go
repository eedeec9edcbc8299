package node

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

// LockName is the empty file whose lock keeps out other hosts: a network
// filesystem passes on locks on files, but not those on directories. The first
// Put makes it, and Scan leaves it out.
const LockName = "lrcfs-lock"

// lock takes the directory's lock, which release 1 knows too, and the file's.
func (a *attachment) lock() error {
	if err := a.dir.flock(unix.LOCK_EX); err != nil {
		return err
	}
	return a.lockFile(false)
}

func (d *descriptor) flock(how int) error {
	err := restart(func() error { return unix.Flock(d.fd, how|unix.LOCK_NB) })
	if errors.Is(err, unix.EWOULDBLOCK) {
		return ErrLocked
	}
	return err
}

// lockFile locks the lock file, unless it holds that already. It fails only if
// someone else does: where there are no locks, the epochs keep writers apart.
func (a *attachment) lockFile(create bool) error {
	a.locking.Lock()
	defer a.locking.Unlock()
	var st unix.Stat_t
	err := a.dir.statEntry(LockName, &st)
	a.mu.Lock()
	held := a.locked != nil && a.locked.id == idOf(&st)
	a.mu.Unlock()
	absent := errors.Is(err, fs.ErrNotExist)
	if held || absent && !create || !absent && !isRegular(&st) {
		return nil
	}

	// A file that is open for writing keeps its disk from being remounted read-only,
	// but NFS grants an exclusive lock only on one that is.
	err = a.tryLock(absent, unix.O_RDONLY, unix.LOCK_EX)
	if errors.Is(err, unix.EBADF) {
		err = a.tryLock(false, unix.O_RDWR, unix.LOCK_EX)
	}
	if errors.Is(err, unix.EROFS) || errors.Is(err, fs.ErrPermission) {
		err = a.tryLock(false, unix.O_RDONLY, unix.LOCK_SH)
	}
	if errors.Is(err, ErrLocked) {
		return err
	}
	return nil
}

// tryLock opens and locks the lock file, which replaces the one that was held.
func (a *attachment) tryLock(create bool, flags, how int) error {
	if create {
		flags |= unix.O_CREAT
	}
	var st unix.Stat_t
	f, err := openAt(a.dir.fd, LockName, flags|unix.O_NOFOLLOW|unix.O_NONBLOCK, &st)
	if err != nil {
		return err
	}
	if create {
		a.handOver(f)
	}
	err = f.flock(how)
	a.mu.Lock()
	if err == nil && !a.closed.Load() {
		f, a.locked = a.locked, f
	}
	a.mu.Unlock()
	f.unlockAndRelease()
	return err
}

func (a *attachment) unlock() {
	_ = a.dir.flock(unix.LOCK_UN)
	a.mu.Lock()
	f := a.locked
	a.locked = nil
	a.mu.Unlock()
	f.unlockAndRelease()
}

// unlockAndRelease accepts nil. Closing is not enough, since a child between
// fork and exec keeps the file open.
func (d *descriptor) unlockAndRelease() {
	if d != nil {
		_ = d.flock(unix.LOCK_UN)
		d.release()
	}
}
