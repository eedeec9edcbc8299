package node

import (
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/hostfs"
)

// clockTick is the coarsest step of any filesystem's time stamps. A change
// within it of the last one may leave the stamp as it was.
const clockTick = 2 * time.Second

// An attachment is one open directory, and all that is known about it.
type attachment struct {
	dir        *descriptor
	filesystem filesystem
	inMemory   bool        // reads never wait for a device
	direct     atomic.Bool // bulk reads go past the page cache
	reads      *readCache
	names      *names
	changed    unix.Timespec // the directory's change time at the last probe
	changedAt  time.Time     // when that was first seen
	settled    bool          // reads is known to be right for it
	closed     atomic.Bool

	locking sync.Mutex // one taker of the lock file at a time

	mu      sync.Mutex // never held across a system call
	writers []*dirWriter
	locked  *descriptor // the lock file, if it is held
}

func attach(path string) (*attachment, error) {
	var st unix.Stat_t
	dir, err := openAt(unix.AT_FDCWD, path, unix.O_RDONLY|unix.O_DIRECTORY, &st)
	if err != nil {
		return nil, err
	}
	sfs, err := dir.statfs()
	if err != nil {
		dir.release()
		return nil, err
	}
	at := &attachment{
		dir:        dir,
		filesystem: identify(dir, &sfs, hostfs.Resolve(path)),
		inMemory:   sfs.Type == unix.TMPFS_MAGIC || sfs.Type == unix.RAMFS_MAGIC,
		reads:      newReadCache(),
		names:      newNames(dir),
	}
	at.direct.Store(takesDirectIO(&sfs))
	return at, nil
}

// enrol has a writer closed with the attachment, and reports false if that is
// closed already. One open file would keep a dead disk from being unmounted.
func (a *attachment) enrol(w *dirWriter) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed.Load() {
		return false
	}
	a.writers = append(a.writers, w)
	return true
}

func (a *attachment) withdraw(w *dirWriter) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.writers = slices.DeleteFunc(a.writers, func(other *dirWriter) bool { return other == w })
}

func (a *attachment) close() {
	a.mu.Lock()
	a.closed.Store(true)
	writers := slices.Clone(a.writers)
	a.mu.Unlock()
	for _, w := range writers {
		_ = w.Close() // it cannot fail
	}
	a.unlock()
	a.reads.close()
	a.dir.release()
}

// revalidate drops the cached descriptors of files that someone else has deleted
// or replaced. It costs nothing while the directory is quiet.
func (a *attachment) revalidate(changed unix.Timespec) {
	// The stamp is not compared with our clock, since a server's may differ.
	if changed != a.changed {
		a.changed, a.changedAt, a.settled = changed, time.Now(), false
	}
	if a.settled {
		return
	}
	a.settled = time.Since(a.changedAt) > clockTick
	a.reads.dropStale(a.dir)
}

func (a *attachment) deleted() bool {
	var st unix.Stat_t
	return a.dir.stat(&st) == nil && st.Nlink == 0
}

// handOver gives a file that root has made to the directory's owner. It does
// its best: some filesystems have no owners.
func (a *attachment) handOver(f *descriptor) {
	var st unix.Stat_t
	if os.Geteuid() == 0 && a.dir.stat(&st) == nil && st.Uid != 0 {
		_ = unix.Fchown(f.fd, int(st.Uid), int(st.Gid))
	}
}

func (a *attachment) info() (Info, error) {
	sfs, err := a.dir.statfs()
	if err != nil {
		return Info{}, err
	}
	info := a.filesystem.info(&sfs)
	info.Exists, info.Refusal, info.Version = true, a.refusal(), a.names.currentVersion()
	return info, nil
}

// refusal asks the kernel whether files may be made in the directory.
func (a *attachment) refusal() syscall.Errno {
	err := restart(func() error { return unix.Faccessat2(a.dir.fd, ".", unix.W_OK, unix.AT_EACCESS) })
	// Not EPERM, which is also how a sandbox refuses the call itself.
	for _, errno := range []syscall.Errno{unix.EROFS, unix.EACCES} {
		if errors.Is(err, errno) {
			return errno
		}
	}
	return 0
}
