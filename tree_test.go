package lrcfs_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs"
	"github.com/lrcfs/lrcfs/internal/volume"
)

// bothWays runs a test on a Volume that holds the nodes, and on one that must ask it.
func bothWays(t *testing.T, fill func(*builder), test func(*testing.T, *lrcfs.Volume)) {
	path := newVolume(t, fill)
	holder, guest := open(t, path, lrcfs.Options{}), open(t, path, lrcfs.Options{})
	t.Run("holder", func(t *testing.T) { test(t, holder) })
	t.Run("guest", func(t *testing.T) { test(t, guest) })
}

func wantContents(t *testing.T, tree fs.FS, name, want string) {
	t.Helper()
	if got, err := fs.ReadFile(tree, name); err != nil || string(got) != want {
		t.Errorf("%q: got %.40q (%d bytes), %v; want %.40q", name, got, len(got), err, want)
	}
}

func TestEveryKindOfFilePassesFSTest(t *testing.T) {
	bothWays(t, func(b *builder) {
		dir := b.dir(volume.Root, "dir")
		b.file(dir, "file", "contents")
		b.file(dir, "empty", "")
		b.link(volume.Root, "link", "dir/file")
		b.link(dir, "up", "..")
		b.make(dir, "fifo", volume.Spec{Mode: syscall.S_IFIFO | 0o600})
		b.make(dir, "device", volume.Spec{Mode: syscall.S_IFCHR | 0o600, Rdev: 0x103})
	}, func(t *testing.T, v *lrcfs.Volume) {
		check(t, fstest.TestFS(v.FS(), "dir/file", "dir/empty", "dir/fifo", "dir/device", "link"))
	})
}

func TestPathsAndLinksStayInside(t *testing.T) {
	bothWays(t, func(b *builder) {
		dir := b.dir(volume.Root, "dir")
		sub := b.dir(dir, "sub")
		b.file(dir, "file", "inside")
		b.file(dir, "\xff", "odd")
		for name, target := range map[string]string{
			"deep": "dir/sub", "back": "deep/../file", "absolute": "/dir/file", "above": "../dir/file",
			"loop": "loop", "dangling": "none", "slash": "dir/file/", "odd": "dir/\xff",
		} {
			b.link(volume.Root, name, target)
		}
		b.link(sub, "live", "../../../../dir/file")
		b.keep(b.ledger.CreateSnapshot("s"))
	}, func(t *testing.T, v *lrcfs.Volume) {
		snapshot, err := v.Snapshot("s")
		check(t, err)
		for _, tree := range []fs.FS{v.FS(), snapshot} {
			wantContents(t, tree, "back", "inside")
			wantContents(t, tree, "dir/\xff", "odd")
			wantContents(t, tree, "odd", "odd")
			for name, want := range map[string]error{
				"absolute": fs.ErrNotExist, "above": fs.ErrNotExist, "deep/live": fs.ErrNotExist, "dangling": fs.ErrNotExist,
				"loop": syscall.ELOOP, "slash": syscall.ENOTDIR, "dir/file/x": syscall.ENOTDIR, "dir": syscall.EISDIR,
				"": fs.ErrInvalid, "/dir": fs.ErrInvalid, "dir/../dir": fs.ErrInvalid, "a\x00": fs.ErrInvalid,
				strings.Repeat("n", 256): syscall.ENAMETOOLONG,
			} {
				_, err := fs.ReadFile(tree, name)
				if pathErr, ok := errors.AsType[*fs.PathError](err); !ok || pathErr.Path != name || !errors.Is(err, want) {
					t.Errorf("%q: got %v, want %v", name, err, want)
				}
			}
			if target, err := fs.ReadLink(tree, "absolute"); err != nil || target != "/dir/file" {
				t.Errorf("the link leads to %q, %v", target, err)
			}
			wantError(t, "ReadLink of a file", failure(fs.ReadLink(tree, "dir/file")), fs.ErrInvalid)
			wantError(t, "ReadDir of a file", failure(fs.ReadDir(tree, "dir/file")), syscall.ENOTDIR)
		}
		for _, name := range []string{"none", "", "..", "s/dir"} {
			wantError(t, "snapshot "+name, failure(v.Snapshot(name)), fs.ErrNotExist)
		}
	})
}

func TestLongListings(t *testing.T) {
	sizes := []int{253, 254, 255, 600} // around a page, which has the two dots too
	bothWays(t, func(b *builder) {
		for _, size := range sizes {
			dir := b.dir(volume.Root, fmt.Sprint(size))
			for i := range size {
				b.dir(dir, fmt.Sprintf("\xfe%03d", size-1-i))
			}
		}
	}, func(t *testing.T, v *lrcfs.Volume) {
		for _, size := range sizes {
			entries, err := fs.ReadDir(v.FS(), fmt.Sprint(size))
			if err != nil || len(entries) != size {
				t.Fatalf("%d entries of %d, %v", len(entries), size, err)
			}
			for i, e := range entries {
				if e.Name() != fmt.Sprintf("\xfe%03d", i) {
					t.Fatalf("entry %d is %q", i, e.Name())
				}
			}
		}
	})
}

func TestHolesAndAttributes(t *testing.T) {
	const hole = 1 << 20
	data := strings.Repeat("0123456789", 250_000)
	bothWays(t, func(b *builder) {
		ino := b.make(volume.Root, "f", volume.Spec{Mode: syscall.S_IFREG | 0o4751, Owner: volume.Owner{UID: 7, GID: 8}})
		b.write(ino, hole, data)
		b.keep(b.volume.SetXattr(ino, "user.\xff", []byte("value"), volume.XattrMode{}, false))
	}, func(t *testing.T, v *lrcfs.Volume) {
		wantContents(t, v.FS(), "f", string(make([]byte, hole))+data)
		f, err := v.FS().Open("f")
		check(t, err)
		if at, err := f.(io.Seeker).Seek(0, unix.SEEK_DATA); at != hole || err != nil {
			t.Errorf("data begins at %d, %v", at, err)
		}
		wantError(t, "seeking before the start", failure(f.(io.Seeker).Seek(-1, io.SeekStart)), fs.ErrInvalid)
		info, err := f.Stat()
		check(t, err)
		xattrs, err := info.(lrcfs.FileInfo).Xattrs()
		check(t, err)
		st := info.Sys().(*syscall.Stat_t)
		if info.Mode() != fs.ModeSetuid|0o751 || st.Uid != 7 || st.Gid != 8 || st.Nlink != 1 || string(xattrs["user.\xff"]) != "value" {
			t.Errorf("got %v, %+v, %q", info, st, xattrs)
		}
		check(t, f.Close())
		wantError(t, "reading a closed file", failure(f.Read(make([]byte, 1))), fs.ErrClosed)
		wantError(t, "closing it again", f.Close(), fs.ErrClosed)
	})
}
