package posix

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

// An operation has its arguments drawn already, so it is the same on each side.
type operation struct {
	name    string
	renames bool // it may add or remove a name
	run     func(*side) (string, error)
}

func act(run func(*side) error, words ...any) operation {
	return ask(func(s *side) (string, error) { return "", run(s) }, words...)
}

func ask(run func(*side) (string, error), words ...any) operation {
	return operation{name: strings.TrimSpace(fmt.Sprintln(words...)), run: run}
}

func (o operation) renaming() operation {
	o.renames = true
	return o
}

func oneOf[T any](d *duel, choices ...T) T { return choices[d.IntN(len(choices))] }

func (d *duel) pick() operation {
	return oneOf(d,
		d.open, d.open, d.open, d.open, d.open, d.openUnnamed, d.linkOpen, d.makeNode, d.link, d.rename, d.rename, d.remove, d.remove,
		d.setAttr, d.setAttr, d.setXattr, d.setACL, d.inspect, d.inspect, d.readDir,
		d.write, d.write, d.write, d.write, d.scribble, d.writeMapped, d.read, d.read, d.readAll,
		d.truncate, d.allocate, d.copyRange, d.copyRange, d.restore, d.sync,
	)()
}

func (d *duel) name() string {
	if d.IntN(100) == 0 {
		return strings.Repeat("n", 255+d.IntN(2))
	}
	return oneOf(d, "a", "b", "c", "d", "e", "f", "g \n\xff")
}

// newPath is often free, and oldPath mostly taken.
func (d *duel) newPath() string { return filepath.Join(oneOf(d, d.dirs...), d.name()) }

func (d *duel) oldPath() string {
	switch n := d.IntN(20); {
	case len(d.paths) == 0 || n == 0:
		return d.newPath()
	case n == 1:
		return oneOf(d, d.paths...) + "/" + d.name()
	}
	return oneOf(d, d.paths...)
}

func (d *duel) slot() int { return d.IntN(len(d.plain.files)) }

// openSlot is mostly one with a file in it.
func (d *duel) openSlot() int {
	slot := d.slot()
	for tries := 0; tries < 4 && d.plain.files[slot] < 0; tries++ {
		slot = d.slot()
	}
	return slot
}

// offset favours the edges of pages and of chunks.
func (d *duel) offset() int64 {
	edge := oneOf[int64](d, 0, 0, 0, 4*kib, 64*kib, mib, 2*mib)
	return max(edge+oneOf(d, 0, -1, 1, d.Int64N(9000)-4500, d.Int64N(200*kib)), 0)
}

func (d *duel) length() int { return 1 + d.IntN(oneOf(d, 10, 5000, 5000, 70*kib, 300*kib, 1500*kib)) }

func (d *duel) bytes(n int) []byte { return d.noise[d.IntN(len(d.noise)-n):][:n] }

// mode never has setgid without group execute, which kernels treat differently.
func (d *duel) mode() uint32 {
	return oneOf[uint32](d, 0o777, 0o777, 0o666, 0o755, 0o640, 0o1777, 0o2777, 0o4777, 0o6777)
}

func (d *duel) open() operation {
	slot, mode, path := d.slot(), d.mode(), oneOf(d, d.newPath, d.oldPath)()
	flags := oneOf(d, unix.O_RDWR, unix.O_RDWR, unix.O_RDWR, unix.O_RDWR, unix.O_WRONLY, unix.O_RDONLY) |
		oneOf(d, 0, unix.O_CREAT, unix.O_CREAT, unix.O_CREAT|unix.O_EXCL) |
		oneOf(d, 0, 0, 0, 0, 0, 0, unix.O_TRUNC, unix.O_APPEND, unix.O_SYNC, unix.O_NOFOLLOW)
	return ask(func(s *side) (string, error) { return s.open(slot, path, flags, mode) },
		"open", slot, path, fmt.Sprintf("%#o %#o", flags, mode)).renaming()
}

func (d *duel) openUnnamed() operation {
	slot, mode, dir := d.slot(), d.mode(), oneOf(d, d.dirs...)
	return ask(func(s *side) (string, error) { return s.open(slot, dir, unix.O_RDWR|unix.O_TMPFILE, mode) },
		"open unnamed", slot, dir, mode)
}

// open keeps only regular files open.
func (s *side) open(slot int, path string, flags int, mode uint32) (string, error) {
	fd, err := unix.Open(s.path(path), flags|unix.O_NONBLOCK|unix.O_CLOEXEC, mode)
	if err != nil {
		return "", err
	}
	var st unix.Stat_t
	if err = unix.Fstat(fd, &st); st.Mode&unix.S_IFMT != unix.S_IFREG {
		return "", errors.Join(err, unix.Close(fd))
	}
	s.close(slot)
	s.files[slot] = fd
	return describeStat(&st), nil
}

func (d *duel) linkOpen() operation {
	slot, path := d.openSlot(), d.newPath()
	return act(func(s *side) error {
		return unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", s.files[slot]), unix.AT_FDCWD, s.path(path), unix.AT_SYMLINK_FOLLOW)
	}, "link open file", slot, path).renaming()
}

func (d *duel) makeNode() operation {
	path, mode, target := d.newPath(), d.mode(), d.name()
	kind := oneOf[uint32](d, unix.S_IFDIR, unix.S_IFDIR, unix.S_IFDIR, unix.S_IFLNK, unix.S_IFIFO, unix.S_IFSOCK, unix.S_IFREG)
	return act(func(s *side) error {
		switch kind {
		case unix.S_IFDIR:
			return unix.Mkdir(s.path(path), mode)
		case unix.S_IFLNK:
			return unix.Symlink(target, s.path(path))
		}
		return unix.Mknod(s.path(path), kind|mode, 0)
	}, "make", path, fmt.Sprintf("%#o", kind|mode)).renaming()
}

func (d *duel) link() operation {
	from, to := d.oldPath(), d.newPath()
	return act(func(s *side) error { return unix.Link(s.path(from), s.path(to)) }, "link", from, to).renaming()
}

func (d *duel) rename() operation {
	from, to := d.oldPath(), oneOf(d, d.newPath, d.oldPath)()
	flags := oneOf[uint](d, 0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE)
	return act(func(s *side) error {
		return unix.Renameat2(unix.AT_FDCWD, s.path(from), unix.AT_FDCWD, s.path(to), flags)
	}, "rename", from, to, flags).renaming()
}

func (d *duel) remove() operation {
	path, flags := d.oldPath(), oneOf(d, 0, 0, 0, unix.AT_REMOVEDIR)
	return act(func(s *side) error { return unix.Unlinkat(unix.AT_FDCWD, s.path(path), flags) }, "remove", path, flags).renaming()
}

func (d *duel) setAttr() operation {
	path, mode := d.oldPath(), d.mode()
	uid, gid := oneOf(d, -1, 0, harness.Nobody), oneOf(d, -1, 0, harness.Nobody)
	if uid == -1 && gid == -1 { // a difference that docs/files.md lists
		gid = 0
	}
	stamp := unix.Timespec{Sec: d.Int64N(setByHand) - 1e8, Nsec: d.Int64N(1e9)}
	setTimes := act(func(s *side) error {
		return unix.UtimesNanoAt(unix.AT_FDCWD, s.path(path), []unix.Timespec{stamp, stamp}, unix.AT_SYMLINK_NOFOLLOW)
	}, "set times", path, stamp)
	return oneOf(d, setTimes, setTimes,
		act(func(s *side) error { return unix.Chmod(s.path(path), mode) }, "chmod", path, fmt.Sprintf("%#o", mode)),
		act(func(s *side) error { return unix.Lchown(s.path(path), uid, gid) }, "chown", path, uid, gid),
	)
}

func (d *duel) setXattr() operation {
	path, name, value := d.oldPath(), oneOf(d, "user.a", "user.b", "trusted.c"), d.bytes(d.IntN(40))
	flags := oneOf(d, 0, 0, unix.XATTR_CREATE, unix.XATTR_REPLACE)
	if d.IntN(4) == 0 {
		return act(func(s *side) error { return unix.Lremovexattr(s.path(path), name) }, "removexattr", path, name)
	}
	return act(func(s *side) error { return unix.Lsetxattr(s.path(path), name, value, flags) }, "setxattr", path, name, flags)
}

func (d *duel) setACL() operation {
	const owner, user, group, mask, other = 0x01, 0x02, 0x04, 0x10, 0x20
	path, name := d.oldPath(), oneOf(d, "system.posix_acl_access", "system.posix_acl_default")
	if d.IntN(3) == 0 {
		return act(func(s *side) error { return unix.Lremovexattr(s.path(path), name) }, "removexattr", path, name)
	}
	acl := binary.LittleEndian.AppendUint32(nil, 2)
	for _, tag := range oneOf(d, []uint16{owner, user, group, mask, other}, []uint16{owner, group, other}) {
		acl = binary.LittleEndian.AppendUint16(acl, tag)
		acl = binary.LittleEndian.AppendUint16(acl, oneOf[uint16](d, 7, 7, 5, 1))
		acl = binary.LittleEndian.AppendUint32(acl, harness.Nobody)
	}
	return act(func(s *side) error { return unix.Lsetxattr(s.path(path), name, acl, 0) }, "setxattr", path, name, acl)
}

func (d *duel) inspect() operation {
	path := d.oldPath()
	return ask(func(s *side) (string, error) {
		var st unix.Stat_t
		if err := unix.Lstat(s.path(path), &st); err != nil {
			return "", err
		}
		attrs, err := describeXattrs(s.path(path))
		return describeStat(&st) + attrs, err
	}, "inspect", path)
}

func (d *duel) readDir() operation {
	dir := oneOf(d, d.dirs...)
	return ask(func(s *side) (string, error) {
		entries, err := os.ReadDir(s.path(dir))
		return fmt.Sprintf("%q", entries), err
	}, "list", dir)
}

// status adds the state of an open file to what a call on it returned.
func (s *side) status(slot, count int, err error) (string, error) {
	var st unix.Stat_t
	if err == nil {
		err = unix.Fstat(s.files[slot], &st)
	}
	return fmt.Sprint(count, " ", describeStat(&st)), err
}

func (d *duel) write() operation {
	slot, off, data := d.openSlot(), d.offset(), d.bytes(d.length())
	return ask(func(s *side) (string, error) {
		n, err := unix.Pwrite(s.files[slot], data, off)
		return s.status(slot, n, err)
	}, "write", slot, off, len(data))
}

// scribble now and then makes enough tiny writes to have a chunk rewritten.
func (d *duel) scribble() operation {
	slot, off, stride := d.openSlot(), d.offset(), oneOf[int64](d, -3, 2, 50)
	data := d.bytes(oneOf(d, 10, 10, 10, 10, 10, 10, 10, 450))
	return act(func(s *side) (err error) {
		for i := 0; i < len(data) && err == nil; i++ {
			_, err = unix.Pwrite(s.files[slot], data[i:i+1], off+1500+int64(i)*stride)
		}
		return err
	}, "scribble", slot, off, stride, len(data))
}

func (d *duel) writeMapped() operation {
	slot, off, data := d.openSlot(), d.offset(), d.bytes(d.length())
	return act(func(s *side) error {
		var st unix.Stat_t
		if err := unix.Fstat(s.files[slot], &st); err != nil || st.Size == 0 {
			return err
		}
		mapped, err := unix.Mmap(s.files[slot], 0, int(st.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		if err != nil {
			return err
		}
		copy(mapped[off%st.Size:], data)
		return errors.Join(unix.Msync(mapped, unix.MS_SYNC), unix.Munmap(mapped))
	}, "write mapped", slot, off, len(data))
}

// uncache makes the next read of the mount reach the server.
func uncache(fd int) error { return unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) }

func (d *duel) read() operation {
	slot, off, buf, cold := d.openSlot(), d.offset(), make([]byte, d.length()), d.IntN(2) == 0
	return ask(func(s *side) (string, error) {
		if cold && !s.plain {
			_ = uncache(s.files[slot]) // the read fails likewise
		}
		n, err := unix.Pread(s.files[slot], buf, off)
		return fmt.Sprint(n, xxhash.Sum64(buf[:max(n, 0)])), err
	}, "read", slot, off, len(buf))
}

func (d *duel) readAll() operation {
	slot := d.openSlot()
	return ask(func(s *side) (string, error) { return describeData(s.files[slot]) }, "read all", slot)
}

var zeroPage = make([]byte, 4*kib)

// describeData hashes the pages that are not all zero. It passes over holes, so
// data that SEEK_DATA misses changes the result.
func describeData(fd int) (string, error) {
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return "", err
	}
	if _, err := unix.Pread(fd, nil, 0); err != nil { // it may be open for writing only
		return "", err
	}
	if st.Dev != plainDevice() {
		_ = uncache(fd) // at worst the cache answers
	}
	hash := xxhash.New()
	for end := int64(0); ; {
		start, err := unix.Seek(fd, end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return fmt.Sprintf("digest %x", hash.Sum64()), nil
		}
		if err == nil {
			end, err = unix.Seek(fd, start, unix.SEEK_HOLE)
		}
		if err != nil {
			return "", err
		}
		data := make([]byte, end-start)
		if n, err := unix.Pread(fd, data, start); err != nil || n < len(data) {
			return "", errors.Join(err, errors.New("a short read"))
		}
		for ; len(data) > 0; start += 4 * kib {
			page := data[:min(len(data), 4*kib)]
			data = data[len(page):]
			if !bytes.Equal(page, zeroPage[:len(page)]) {
				_, _ = hash.Write(binary.BigEndian.AppendUint64(nil, uint64(start)^xxhash.Sum64(page))) // it cannot fail
			}
		}
	}
}

func plainDevice() uint64 {
	var st unix.Stat_t
	_ = unix.Stat(os.TempDir(), &st) // the harness has made its directory there
	return st.Dev
}

func (d *duel) truncate() operation {
	slot, path, size := d.openSlot(), d.oldPath(), d.offset()
	return oneOf(d,
		ask(func(s *side) (string, error) { return s.status(slot, 0, unix.Ftruncate(s.files[slot], size)) }, "ftruncate", slot, size),
		act(func(s *side) error { return unix.Truncate(s.path(path), size) }, "truncate", path, size),
	)
}

func (d *duel) allocate() operation {
	const punch = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
	slot, off, n := d.openSlot(), d.offset(), int64(d.length())
	mode := oneOf[uint32](d, 0, unix.FALLOC_FL_KEEP_SIZE, punch, punch, unix.FALLOC_FL_ZERO_RANGE)
	return ask(func(s *side) (string, error) {
		fd := s.files[slot]
		if s.plain && mode == unix.FALLOC_FL_ZERO_RANGE { // not every filesystem has it
			return s.status(slot, 0, errors.Join(unix.Fallocate(fd, punch, off, n), unix.Fallocate(fd, 0, off, n)))
		}
		return s.status(slot, 0, unix.Fallocate(fd, mode, off, n))
	}, "fallocate", slot, mode, off, n)
}

// copyAll goes on after a short copy, which any signal can cause on ext4.
func copyAll(from int, fromOff int64, to int, toOff int64, n int) (int, error) {
	var st unix.Stat_t
	if err := unix.Fstat(from, &st); err != nil {
		return 0, err
	}
	want := min(n, int(st.Size-fromOff))
	for done := 0; ; n = want - done {
		count, err := unix.CopyFileRange(from, &fromOff, to, &toOff, n, 0)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		done += count
		if err != nil || count == 0 || done >= want {
			return done, err
		}
	}
}

func (d *duel) copyRange() operation {
	from, to, fromOff, toOff, n := d.openSlot(), d.openSlot(), d.offset(), d.offset(), d.length()
	return ask(func(s *side) (string, error) {
		count, err := copyAll(s.files[from], fromOff, s.files[to], toOff, n)
		return s.status(to, count, err)
	}, "copy", from, fromOff, to, toOff, n)
}

// restore copies from a snapshot, which shares extents that may be dead otherwise.
func (d *duel) restore() operation {
	if len(d.snapshots) == 0 {
		return d.copyRange()
	}
	path, to, off := filepath.Join(oneOf(d, d.snapshots...), d.oldPath()), d.openSlot(), d.offset()
	return ask(func(s *side) (string, error) {
		if info, err := os.Lstat(filepath.Join(s.snapshots, path)); err != nil || !info.Mode().IsRegular() {
			return "", err
		}
		f, err := os.Open(filepath.Join(s.snapshots, path))
		if err != nil {
			return "", err
		}
		defer f.Close()
		count, err := copyAll(int(f.Fd()), 0, s.files[to], off, 2*mib)
		return s.status(to, count, err)
	}, "restore", path, to, off)
}

func (d *duel) sync() operation {
	slot := d.openSlot()
	return act(func(s *side) error { return unix.Fdatasync(s.files[slot]) }, "sync", slot)
}
