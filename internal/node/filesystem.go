package node

import (
	"encoding/binary"
	"errors"
	"hash/fnv"
	"io/fs"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/hostfs"
)

// A filesystem holds the fields of Info that identify one.
type filesystem struct{ fingerprint, legacy, device uint64 }

// uuidQueries fetch the UUID of the filesystems whose f_fsid is not made from it
// alone: that of XFS is its device number, and that of btrfs differs by subvolume.
// Neither request needs privilege.
var uuidQueries = map[int64]struct{ request, offset uintptr }{
	unix.XFS_SUPER_MAGIC:   {0x80705864, 64}, // XFS_IOC_FSGEOMETRY_V1
	unix.BTRFS_SUPER_MAGIC: {0x8400941f, 16}, // BTRFS_IOC_FS_INFO
}

// identify describes the filesystem of an open directory with a resolved path.
// A fingerprint includes the mount point because many filesystems leave their id
// at zero, and a bind mount shares the id of its source.
func identify(dir *descriptor, sfs *unix.Statfs_t, path string) filesystem {
	kind, point := binary.BigEndian.AppendUint64(nil, uint64(sfs.Type)), []byte(mountPoint(path))
	fsid := binary.BigEndian.AppendUint32(nil, uint32(sfs.Fsid.Val[0]))
	fsid = binary.BigEndian.AppendUint32(fsid, uint32(sfs.Fsid.Val[1]))
	legacy := hash(kind, fsid, point)
	found := filesystem{fingerprint: legacy, legacy: legacy, device: dir.id.dev}
	if uuid := dir.uuid(sfs.Type); uuid != nil {
		found.fingerprint = hash(kind, uuid, point)
		if sfs.Type == unix.BTRFS_SUPER_MAGIC { // each subvolume has a device number of its own
			found.device = hash(uuid)
		}
	}
	return found
}

// uuid returns nil if f_fsid will do, or if the filesystem does not tell.
func (d *descriptor) uuid(kind int64) []byte {
	query, ok := uuidQueries[kind]
	if !ok {
		return nil
	}
	answer := make([]byte, 1024)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(d.fd), query.request, uintptr(unsafe.Pointer(&answer[0]))); errno != 0 {
		return nil
	}
	return answer[query.offset:][:16]
}

// hash is never zero.
func hash(parts ...[]byte) uint64 {
	h := fnv.New64a()
	for _, part := range parts {
		h.Write(part)
	}
	return max(h.Sum64(), 1)
}

func (f filesystem) info(sfs *unix.Statfs_t) Info {
	info := Info{Filesystem: f.fingerprint, Legacy: f.legacy, Device: f.device, Free: Unlimited}
	if sfs.Blocks != 0 {
		info.Free, info.Total = int64(sfs.Bavail)*sfs.Frsize, int64(sfs.Blocks)*sfs.Frsize
	}
	if sfs.Files != 0 && sfs.Ffree == 0 { // no file can be made
		info.Free = 0
	}
	return info
}

// Describe tells of the filesystem that holds a directory, or on which it would
// be made.
func Describe(path string) (Info, error) {
	path = hostfs.Resolve(path)
	var st unix.Stat_t
	dir, err := openAt(unix.AT_FDCWD, path, unix.O_RDONLY|unix.O_DIRECTORY, &st)
	if errors.Is(err, fs.ErrPermission) {
		dir, err = openAt(unix.AT_FDCWD, path, unix.O_PATH|unix.O_DIRECTORY, &st)
	}
	if errors.Is(err, fs.ErrNotExist) && path != "/" {
		return Describe(filepath.Dir(path))
	}
	if err != nil {
		return Info{}, err
	}
	defer dir.release()
	sfs, err := dir.statfs()
	if err != nil {
		return Info{}, err
	}
	return identify(dir, &sfs, path).info(&sfs), nil
}

func (d *descriptor) statfs() (sfs unix.Statfs_t, err error) {
	err = restart(func() error { return unix.Fstatfs(d.fd, &sfs) })
	return sfs, err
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
