package fs

import (
	"errors"
	"io"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func (m *testMount) handle(name string) unix.FileHandle {
	m.t.Helper()
	handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, m.path(name), 0)
	check(m.t, err)
	return handle
}

// byHandle returns a file's contents, or the path of a directory.
func (m *testMount) byHandle(handle unix.FileHandle) (text string, err error) {
	err = withFile(m.dir, unix.O_RDONLY, func(mount int) error {
		opened, err := unix.OpenByHandleAt(mount, handle, unix.O_RDONLY)
		if err != nil {
			return err
		}
		f := os.NewFile(uintptr(opened), "handle")
		defer f.Close()
		content, err := io.ReadAll(f)
		if text = string(content); errors.Is(err, unix.EISDIR) {
			text, err = os.Readlink(procPath(f))
		}
		return err
	})
	return text, err
}

func TestFileHandlesOutliveARemount(t *testing.T) {
	needRoot(t)
	m := newMount(t)
	check(t, os.MkdirAll(m.path("a/b/c"), 0o755))
	m.write("a/file", []byte("old"))
	m.write("gone", nil)
	m.do("snapshot s")
	m.do("remount") // so that the files are of two generations
	m.write("a/file", []byte("new"))
	m.write("later", []byte("later"))
	handles := map[string]unix.FileHandle{
		"new": m.handle("a/file"), "old": m.handle(".snapshots/s/a/file"), "later": m.handle("later"),
		m.dir: m.handle("."), m.path("moved/c"): m.handle("a/b/c"),
	}
	gone := m.handle("gone")
	check(t, errors.Join(os.Remove(m.path("gone")), os.Rename(m.path("a/b"), m.path("moved"))))
	m.twice(func() {
		for want, handle := range handles {
			equal(t, "what the handle opens", must(m.byHandle(handle))(t), want)
		}
		wantError(t, failure(m.byHandle(gone)), unix.ESTALE)
	})
	m.do("delete-snapshot s")
	m.do("remount")
	wantError(t, failure(m.byHandle(handles["old"])), unix.ESTALE)
}

func TestHandleOfALostFileOpensNoOther(t *testing.T) {
	needRoot(t)
	m := newMount(t)
	m.write("kept", []byte("kept"))
	check(t, withFile(m.dir, unix.O_RDONLY, unix.Fsync))
	m.write("lost", []byte("lost"))
	kept, lost, number := m.handle("kept"), m.handle("lost"), m.stat("lost").Ino
	m.do("crash")
	m.write("other", []byte("secret"))
	equal(t, "the number of the next file", m.stat("other").Ino, number)
	m.twice(func() {
		wantError(t, failure(m.byHandle(lost)), unix.ESTALE)
		equal(t, "the file that was synced", must(m.byHandle(kept))(t), "kept")
	})
}

func TestRenameLeavesAWhiteout(t *testing.T) {
	needRoot(t)
	m := newMount(t)
	check(t, os.MkdirAll(m.path("from/dir"), 0o755))
	m.write("file", []byte("moved"))
	m.write("taken", nil)
	rename := func(from, to string, flags uint) error {
		return unix.Renameat2(unix.AT_FDCWD, m.path(from), unix.AT_FDCWD, m.path(to), flags|unix.RENAME_WHITEOUT)
	}
	wantError(t, rename("file", "taken", unix.RENAME_NOREPLACE), unix.EEXIST)
	wantError(t, rename("from/dir", "from", 0), unix.ENOTEMPTY)
	check(t, errors.Join(rename("file", "taken", 0), rename("from/dir", "dir", unix.RENAME_NOREPLACE)))
	m.twice(func() {
		m.wantContent("taken", []byte("moved"))
		for _, name := range []string{"file", "from/dir"} {
			if st := m.stat(name); st.Mode != unix.S_IFCHR || st.Rdev != 0 || st.Nlink != 1 {
				t.Errorf("%s is %+v", name, st)
			}
		}
		equal(t, "the links of the old parent", m.stat("from").Nlink, 2)
		equal(t, "the names in the root", len(m.names(".")), 4)
	})
}
