package node

import (
	"encoding/binary"
	"errors"
	"hash/fnv"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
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
	filesystem uint64
	inMemory   bool // reads never wait for a device
	reads      *readCache
	names      *names
	settled    unix.Timespec // the change time for which reads is known to be right
	closed     atomic.Bool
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
	return &attachment{
		dir:        dir,
		filesystem: fingerprint(&sfs, hostfs.Resolve(path)),
		inMemory:   sfs.Type == unix.TMPFS_MAGIC || sfs.Type == unix.RAMFS_MAGIC,
		reads:      newReadCache(),
		names:      newNames(dir),
	}, nil
}

func (a *attachment) lock() error {
	err := restart(func() error { return unix.Flock(a.dir.fd, unix.LOCK_EX|unix.LOCK_NB) })
	if errors.Is(err, unix.EWOULDBLOCK) {
		return ErrLocked
	}
	return err
}

func (a *attachment) close() {
	a.closed.Store(true)
	// A hung call, or a child between fork and exec, may keep the directory open.
	_ = unix.Flock(a.dir.fd, unix.LOCK_UN)
	a.reads.close()
	a.dir.release()
}

// refresh drops the cached descriptors of files that someone else has deleted
// or replaced. It costs nothing while the directory is quiet.
func (a *attachment) refresh(changed unix.Timespec) {
	if changed == a.settled {
		return
	}
	if time.Since(time.Unix(changed.Unix())) > clockTick {
		a.settled = changed
	}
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
	info := Info{Exists: true, Filesystem: a.filesystem, Device: a.dir.id.dev}
	info.Free, info.Total = space(&sfs)
	return info, nil
}

// absentInfo describes the filesystem on which the directory would be made.
func absentInfo(path string) (Info, error) {
	path = filepath.Dir(hostfs.Resolve(path))
	var st unix.Stat_t
	dir, err := openAt(unix.AT_FDCWD, path, unix.O_PATH|unix.O_DIRECTORY, &st)
	if errors.Is(err, fs.ErrNotExist) && path != "/" {
		return absentInfo(path)
	}
	if err != nil {
		return Info{}, err
	}
	defer dir.release()
	sfs, err := dir.statfs()
	if err != nil {
		return Info{}, err
	}
	info := Info{Filesystem: fingerprint(&sfs, path), Device: st.Dev}
	info.Free, info.Total = space(&sfs)
	return info, nil
}

func (d *descriptor) statfs() (sfs unix.Statfs_t, err error) {
	err = restart(func() error { return unix.Fstatfs(d.fd, &sfs) })
	return sfs, err
}

func space(sfs *unix.Statfs_t) (free, total int64) {
	if sfs.Blocks == 0 {
		return Unlimited, 0
	}
	return int64(sfs.Bavail) * sfs.Frsize, int64(sfs.Blocks) * sfs.Frsize
}

// fingerprint identifies the filesystem that holds a resolved path. It includes
// the mount point because many filesystems leave their id at zero, and a bind
// mount shares the id of its source.
func fingerprint(sfs *unix.Statfs_t, path string) uint64 {
	b := binary.BigEndian.AppendUint64(nil, uint64(sfs.Type))
	b = binary.BigEndian.AppendUint32(b, uint32(sfs.Fsid.Val[0]))
	b = binary.BigEndian.AppendUint32(b, uint32(sfs.Fsid.Val[1]))
	h := fnv.New64a()
	h.Write(append(b, mountPoint(path)...))
	return max(h.Sum64(), 1)
}

func mountPoint(path string) string {
	for path != "/" && !isMountPoint(path) {
		path = filepath.Dir(path)
	}
	return path
}

func isMountPoint(path string) bool {
	var stx unix.Statx_t
	err := restart(func() error { return unix.Statx(unix.AT_FDCWD, path, 0, 0, &stx) })
	if err == nil && stx.Attributes_mask&unix.STATX_ATTR_MOUNT_ROOT != 0 {
		return stx.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
	}
	// Kernels before 5.8 do not say.
	var self, parent unix.Stat_t
	return unix.Stat(path, &self) == nil && unix.Stat(filepath.Dir(path), &parent) == nil && self.Dev != parent.Dev
}
