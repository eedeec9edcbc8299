package fs

import (
	"bytes"
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/volume"
)

const block = volume.BlockSize

func TestWriteAnywhereAndTruncate(t *testing.T) {
	m := newMount(t)
	want := randomBytes(3<<20 + 17)
	m.write("f", want)
	f := m.open("f", os.O_RDWR)
	must(f.WriteAt([]byte("across a page"), block-5))(t)
	copy(want[block-5:], "across a page")
	check(t, f.Truncate(2<<20+1))
	check(t, f.Truncate(int64(len(want))))
	clear(want[2<<20+1:])
	wantError(t, f.Truncate(volume.MaxFileSize+1), unix.EFBIG)
	wantError(t, failure(f.WriteAt([]byte("x"), volume.MaxFileSize)), unix.EFBIG)
	check(t, f.Close())
	m.twice(func() { m.wantContent("f", want) })
}

func TestSparseFile(t *testing.T) {
	m := newMount(t)
	const at, size = 1 << 40, 1 << 41
	f := m.open("f", os.O_CREATE|os.O_RDWR)
	must(f.WriteAt(randomBytes(2*block), at))(t)
	check(t, f.Truncate(size))
	check(t, f.Close())
	m.twice(func() {
		equal(t, "st_blocks", m.stat("f").Blocks, 2*block/sectorSize)
		f := m.open("f", os.O_RDONLY)
		equal(t, "first hole", must(f.Seek(0, unix.SEEK_HOLE))(t), 0)
		equal(t, "first data", must(f.Seek(0, unix.SEEK_DATA))(t), at)
		equal(t, "next hole", must(f.Seek(at+1, unix.SEEK_HOLE))(t), at+2*block)
		wantError(t, failure(f.Seek(at+2*block, unix.SEEK_DATA)), unix.ENXIO)
		wantError(t, failure(f.Seek(size, unix.SEEK_HOLE)), unix.ENXIO)
		check(t, f.Close())
	})
}

func TestFallocate(t *testing.T) {
	m := newMount(t)
	f := m.open("f", os.O_CREATE|os.O_RDWR)
	check(t, unix.Fallocate(fd(f), 0, 0, 100_003))
	m.wantContent("f", make([]byte, 100_003))
	wantError(t, unix.Fallocate(fd(f), 0, 0, 1<<50), unix.ENOSPC)
	wantError(t, unix.Fallocate(fd(f), 0, 1, 1<<50), unix.EFBIG)
	wantError(t, unix.Fallocate(fd(f), unix.FALLOC_FL_COLLAPSE_RANGE, 0, block), unix.EOPNOTSUPP)
	check(t, unix.Fallocate(fd(f), unix.FALLOC_FL_KEEP_SIZE, 0, 200_000))
	equal(t, "size", m.stat("f").Size, 100_003)

	want := randomBytes(30 * block)
	must(f.Write(want))(t)
	check(t, unix.Fallocate(fd(f), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 100, 4*block))
	clear(want[100:][:4*block])
	check(t, unix.Fallocate(fd(f), unix.FALLOC_FL_ZERO_RANGE, 29*block, 2*block))
	want = append(want[:29*block], make([]byte, 2*block)...)
	check(t, f.Close())
	m.twice(func() {
		m.wantContent("f", want)
		equal(t, "st_blocks", m.stat("f").Blocks, 26*block/sectorSize)
	})
}

func TestAppendersDoNotOverwriteEachOther(t *testing.T) {
	m := newMount(t)
	const writers, records, size = 4, 50, 100
	var wg sync.WaitGroup
	for w := range byte(writers) {
		f := m.open("log", os.O_CREATE|os.O_WRONLY|os.O_APPEND)
		wg.Go(func() {
			for range records {
				if _, err := f.Write(bytes.Repeat([]byte{w}, size)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	got := must(os.ReadFile(m.path("log")))(t)
	for w := range byte(writers) {
		equal(t, "count of whole records", bytes.Count(got, bytes.Repeat([]byte{w}, size)), records)
	}
}

func TestWhatIsSyncedSurvivesAPowerCut(t *testing.T) {
	m := newMount(t)
	nothing := func(*os.File) error { return nil }
	for name, way := range map[string]struct {
		flags int
		after func(*os.File) error
	}{
		"O_SYNC":          {unix.O_SYNC, nothing},
		"O_DSYNC":         {unix.O_DSYNC, nothing},
		"O_SYNC,O_DIRECT": {unix.O_SYNC | unix.O_DIRECT, nothing},
		"fsync":           {0, (*os.File).Sync},
		"fdatasync":       {0, func(f *os.File) error { return unix.Fdatasync(fd(f)) }},
		"fsync of parent": {0, func(*os.File) error { return withFile(m.dir, unix.O_RDONLY, unix.Fsync) }},
	} {
		f := m.open(name, os.O_CREATE|os.O_WRONLY|way.flags)
		must(f.Write(randomBytes(block)))(t)
		check(t, errors.Join(way.after(f), f.Close()))
		m.do("crash")
		m.wantContent(name, randomBytes(block))
	}
}

func TestDirectAndCachedIOAgree(t *testing.T) {
	m := newMount(t)
	want := randomBytes(4 * block)
	m.write("f", want)
	m.wantContent("f", want)
	direct := m.open("f", os.O_RDWR|unix.O_DIRECT)
	clear(want[block:][:block])
	must(direct.WriteAt(want[block:][:block], block))(t)
	m.wantContent("f", want)
	equal(t, "direct read", string(must(io.ReadAll(direct))(t)), string(want))
}

func TestSharedMapping(t *testing.T) {
	m := newMount(t)
	want := randomBytes(5*block + 9)
	f := m.open("f", os.O_CREATE|os.O_RDWR)
	check(t, f.Truncate(int64(len(want))))
	mapped := must(unix.Mmap(fd(f), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))(t)
	check(t, f.Close())
	copy(mapped, want)
	m.wantContent("f", want)
	check(t, errors.Join(unix.Msync(mapped, unix.MS_SYNC), unix.Munmap(mapped)))
	m.do("crash")
	m.wantContent("f", want)
}

func TestUnnamedFile(t *testing.T) {
	m := newMount(t)
	dropped, kept := m.open(".", unix.O_TMPFILE|os.O_RDWR), m.open(".", unix.O_TMPFILE|os.O_RDWR)
	must(kept.WriteString("kept"))(t)
	equal(t, "count of names", len(m.names(".")), 0)
	check(t, unix.Linkat(unix.AT_FDCWD, procPath(kept), unix.AT_FDCWD, m.path("f"), unix.AT_SYMLINK_FOLLOW))
	check(t, errors.Join(dropped.Close(), kept.Close()))
	m.twice(func() {
		m.awaitInodes(2)
		m.wantContent("f", []byte("kept"))
		equal(t, "link count", m.stat("f").Nlink, 1)
	})
}

func TestUnlinkedFileLivesUntilClosed(t *testing.T) {
	m := newMount(t)
	m.mkdir("d", 0o755)
	f := m.open("d/f", os.O_CREATE|os.O_RDWR)
	check(t, os.RemoveAll(m.path("d")))
	want := randomBytes(3 * block)
	must(f.Write(want))(t)
	check(t, errors.Join(f.Truncate(block), f.Chmod(0o600), f.Sync()))
	check(t, unix.Fadvise(fd(f), 0, 0, unix.FADV_DONTNEED))
	equal(t, "content", string(must(os.ReadFile(procPath(f)))(t)), string(want[:block]))
	check(t, f.Close())
	m.awaitInodes(1)
}

func TestCopyFileRangeTakesNoSpace(t *testing.T) {
	m := newMount(t)
	data := randomBytes(8 << 20)
	m.write("src", data)
	src, dst := m.open("src", os.O_RDWR), m.open("dst", os.O_CREATE|os.O_RDWR)
	check(t, src.Sync())
	before := m.statfs().Bavail
	from, to := int64(3), int64(block+1)
	equal(t, "count", must(unix.CopyFileRange(fd(src), &from, fd(dst), &to, 1<<30, 0))(t), len(data)-3)
	check(t, dst.Sync())
	if used := (int64(before) - int64(m.statfs().Bavail)) * block; used > 1<<20 {
		t.Errorf("the copy took %d bytes", used)
	}
	must(src.WriteAt(make([]byte, block), 0))(t)
	check(t, errors.Join(src.Close(), dst.Close()))
	m.twice(func() { m.wantContent("dst", slices.Concat(make([]byte, block+1), data[3:])) })
}

func TestLocks(t *testing.T) {
	m := newMount(t)
	a, b := m.open("f", os.O_CREATE|os.O_RDWR), m.open("f", os.O_RDWR)
	lock := func(f *os.File, command int, start int64) error {
		return unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10})
	}
	check(t, lock(a, unix.F_SETLK, 0))
	check(t, lock(b, unix.F_SETLK, 0))
	// The lock of an open file has another owner than those of its process.
	wantError(t, lock(b, unix.F_OFD_SETLK, 5), unix.EAGAIN)
	check(t, lock(b, unix.F_OFD_SETLK, 10))

	check(t, unix.Flock(fd(a), unix.LOCK_EX|unix.LOCK_NB))
	wantError(t, unix.Flock(fd(b), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
	check(t, unix.Flock(fd(a), unix.LOCK_UN))
	check(t, unix.Flock(fd(b), unix.LOCK_SH|unix.LOCK_NB))
}
