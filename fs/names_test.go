package fs

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

func TestHardLinks(t *testing.T) {
	m := newMount(t)
	m.write("a", []byte("old"))
	check(t, os.Link(m.path("a"), m.path("b")))
	m.write("b", []byte("new"))
	ino := m.stat("a").Ino
	m.twice(func() {
		equal(t, "inode", m.stat("b").Ino, ino)
		equal(t, "link count", m.stat("a").Nlink, 2)
	})
	check(t, os.Remove(m.path("b")))
	m.twice(func() {
		equal(t, "link count", m.stat("a").Nlink, 1)
		m.wantContent("a", []byte("new"))
	})
}

func TestNames(t *testing.T) {
	m := newMount(t)
	names := []string{"a\nb", strings.Repeat("n", 255), "\xff\xfe"}
	for _, name := range names {
		m.write(name, []byte(name))
	}
	long := m.path(strings.Repeat("n", 256))
	wantError(t, os.WriteFile(long, nil, 0o644), unix.ENAMETOOLONG)
	wantError(t, os.Rename(m.path("a\nb"), long), unix.ENAMETOOLONG)
	equal(t, "f_namelen", m.statfs().Namelen, 255)
	m.twice(func() { equal(t, "listing", strings.Join(m.names("."), "/"), strings.Join(names, "/")) })
}

func TestNoFileIsLostUnderTheTakenName(t *testing.T) {
	m := newMount(t)
	m.write("a", []byte("kept"))
	wantError(t, os.Rename(m.path("a"), m.path(takenName)), unix.EPERM)
	m.twice(func() { m.wantContent("a", []byte("kept")) })
}

func TestSpecialFiles(t *testing.T) {
	m := newMount(t)
	target := strings.Repeat("t", 4095)
	check(t, os.Symlink(target, m.path("link")))
	check(t, unix.Mkfifo(m.path("fifo"), 0o600))
	socket := must(unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0))(t)
	check(t, errors.Join(unix.Bind(socket, &unix.SockaddrUnix{Name: m.path("socket")}), unix.Close(socket)))
	m.twice(func() {
		equal(t, "target", must(os.Readlink(m.path("link")))(t), target)
		equal(t, "size of the link", m.stat("link").Size, 4095)
		equal(t, "type", m.stat("socket").Mode&unix.S_IFMT, unix.S_IFSOCK)
		fifo := m.open("fifo", os.O_RDWR)
		must(fifo.WriteString("abc"))(t)
		equal(t, "bytes in the FIFO", must(fifo.Read(make([]byte, 10)))(t), 3)
		check(t, fifo.Close())
	})
}

func TestDevices(t *testing.T) {
	needRoot(t)
	m := newMount(t)
	dev := unix.Mkdev(4000, 1_000_000)
	check(t, unix.Mknod(m.path("char"), unix.S_IFCHR|0o600, int(dev)))
	check(t, unix.Mknod(m.path("block"), unix.S_IFBLK|0o600, int(dev)))
	m.twice(func() {
		for name, kind := range map[string]uint32{"char": unix.S_IFCHR, "block": unix.S_IFBLK} {
			equal(t, "mode", m.stat(name).Mode, kind|0o600)
			equal(t, "device", m.stat(name).Rdev, dev)
		}
	})
}

func TestRenameFlags(t *testing.T) {
	m := newMount(t)
	rename := func(from, to string, flags uint) error {
		return unix.Renameat2(unix.AT_FDCWD, m.path(from), unix.AT_FDCWD, m.path(to), flags)
	}
	for _, dir := range []string{"a", "a/dir", "b", "empty"} {
		m.mkdir(dir, 0o755)
	}
	m.write("b/file", []byte("file"))
	wantError(t, rename("a/dir", "empty", unix.RENAME_NOREPLACE), unix.EEXIST)
	wantError(t, rename("a/dir", "none", unix.RENAME_EXCHANGE), unix.ENOENT)
	wantError(t, rename("empty", "b", 0), unix.ENOTEMPTY)
	equal(t, "..", m.list("a/dir")[1].Ino, m.stat("a").Ino)
	check(t, rename("a/dir", "b/file", unix.RENAME_EXCHANGE))
	check(t, rename("a", "empty", 0))
	m.twice(func() {
		m.wantContent("empty/dir", []byte("file"))
		equal(t, "..", m.list("b/file")[1].Ino, m.stat("b").Ino)
		equal(t, "links of the old parent", m.stat("empty").Nlink, 2)
		equal(t, "links of the new parent", m.stat("b").Nlink, 3)
		equal(t, "links of the root", m.stat(".").Nlink, 4)
	})
}

// readSome returns the next few entries of an open directory.
func readSome(t *testing.T, dir *os.File) (entries []fuse.DirEntry) {
	t.Helper()
	buf := make([]byte, 512)
	for buf = buf[:must(unix.Getdents(fd(dir), buf))(t)]; len(buf) > 0; {
		var e fuse.DirEntry
		buf = buf[e.Parse(buf):]
		entries = append(entries, e)
	}
	return entries
}

// list returns a directory as getdents gives it.
func (m *testMount) list(name string) (entries []fuse.DirEntry) {
	m.t.Helper()
	dir := m.open(name, os.O_RDONLY)
	for some := readSome(m.t, dir); len(some) > 0; some = readSome(m.t, dir) {
		entries = append(entries, some...)
	}
	check(m.t, dir.Close())
	return entries
}

func TestSeekInLargeDirectory(t *testing.T) {
	m := newMount(t)
	for i := range 500 {
		m.write(fmt.Sprint("file", i), nil)
	}
	want := m.list(".")
	equal(t, "count of entries", len(want), 502)
	m.twice(func() {
		dir := m.open(".", os.O_RDONLY)
		for _, i := range []int{400, 0, 1, 250, 500} {
			must(dir.Seek(int64(want[i].Off), io.SeekStart))(t)
			equal(t, "entry", readSome(t, dir)[0], want[i+1])
		}
		check(t, dir.Close())
	})
}

func TestListingWhileEntriesComeAndGo(t *testing.T) {
	m := newMount(t)
	want := []string{".", ".."}
	for i := range 200 {
		want = append(want, fmt.Sprint("stay", i))
		m.write(fmt.Sprint("stay", i), nil)
		m.write(fmt.Sprint("go", i), nil)
	}
	dir := m.open(".", os.O_RDONLY)
	var got []string
	for i := 0; ; i++ {
		some := readSome(t, dir)
		if len(some) == 0 {
			break
		}
		for _, e := range some {
			if slices.Contains(want, e.Name) {
				got = append(got, e.Name)
			}
		}
		check(t, os.Remove(m.path(fmt.Sprint("go", i*7%200))))
		if i%2 == 0 { // A listing includes new entries, so it has to catch up with them.
			m.write(fmt.Sprint("new", i), nil)
		}
		// An editor replaces a file under the same name.
		m.write("temp", nil)
		check(t, os.Rename(m.path("temp"), m.path(fmt.Sprint("stay", i*13%200))))
	}
	equal(t, "listing", strings.Join(got, " "), strings.Join(want, " "))
}
