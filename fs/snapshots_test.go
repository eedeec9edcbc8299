package fs

import (
	"errors"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestSnapshotIsReadOnly(t *testing.T) {
	m := newMount(t)
	m.mkdir("d", 0o755)
	m.write("f", []byte("old"))
	m.do("snapshot s")
	m.write("f", []byte("newer"))

	live, dir, f := m.path("f"), m.path(".snapshots/s/d"), m.path(".snapshots/s/f")
	for name, err := range map[string]error{
		"open":              tryOpen(f, unix.O_RDWR),
		"truncate":          unix.Truncate(f, 0),
		"chmod":             unix.Chmod(f, 0o600),
		"setxattr":          unix.Setxattr(f, "user.a", nil, 0),
		"unlink":            unix.Unlink(f),
		"rmdir":             unix.Rmdir(dir),
		"create":            tryOpen(dir+"/new", unix.O_CREAT),
		"tmpfile":           tryOpen(dir, unix.O_TMPFILE|unix.O_RDWR),
		"rename out":        unix.Rename(f, m.path("new")),
		"rename in":         unix.Rename(live, f),
		"link out":          unix.Link(f, m.path("new")),
		"link in":           unix.Link(live, dir+"/new"),
		"mkdir a snapshot":  unix.Mkdir(m.path(".snapshots/t"), 0o755),
		"rmdir a snapshot":  unix.Rmdir(m.path(".snapshots/s")),
		"rmdir .snapshots":  unix.Rmdir(m.path(".snapshots")),
		"rename .snapshots": unix.Rename(m.path(".snapshots"), m.path("new")),
		"replace it":        unix.Rename(m.path("d"), m.path(".snapshots")),
	} {
		if !errors.Is(err, unix.EROFS) {
			t.Errorf("%s: got %v, want EROFS", name, err)
		}
	}
	m.twice(func() {
		m.wantContent(".snapshots/s/f", []byte("old"))
		equal(t, "root", strings.Join(m.names("."), " "), "d f")
		equal(t, "snapshot", strings.Join(m.names(".snapshots/s"), " "), "d f")
		equal(t, "..", m.list(".snapshots/s")[1].Ino, m.stat(".snapshots").Ino)
	})
}

func TestDeletedSnapshotIsNotServedFromCaches(t *testing.T) {
	m := newMount(t)
	m.write("f", []byte("first"))
	wantError(t, failure(os.Stat(m.path(".snapshots/s"))), unix.ENOENT)
	equal(t, "count of snapshots", len(m.names(".snapshots")), 0)
	m.do("snapshot s")
	equal(t, "snapshots", strings.Join(m.names(".snapshots"), " "), "s")
	m.wantContent(".snapshots/s/f", []byte("first"))
	f, dir := m.open(".snapshots/s/f", os.O_RDONLY), m.open(".snapshots/s", os.O_RDONLY)

	m.do("delete-snapshot s")
	equal(t, "count of snapshots", len(m.names(".snapshots")), 0)
	wantError(t, failure(os.Stat(m.path(".snapshots/s/f"))), unix.ENOENT)
	wantError(t, failure(f.Read(make([]byte, 1))), unix.ESTALE)
	wantError(t, unix.Fstatat(fd(dir), "f", &unix.Stat_t{}, 0), unix.ESTALE)

	m.write("f", []byte("other"))
	m.do("snapshot s")
	m.wantContent(".snapshots/s/f", []byte("other"))
}

func TestListOfSnapshotsFollowsNamesNeverLookedUp(t *testing.T) {
	m := newMount(t)
	for _, step := range [][2]string{{"snapshot a", "a"}, {"snapshot b", "a b"}, {"delete-snapshot a", "b"}, {"delete-snapshot b", ""}} {
		m.names(".snapshots")
		m.do(step[0])
		equal(t, "list after "+step[0], strings.Join(m.names(".snapshots"), " "), step[1])
	}
}

func TestRestoreFromSnapshot(t *testing.T) {
	m := newMount(t)
	want := randomBytes(100_000)
	m.write("f", want)
	m.do("snapshot s")
	src, dst := m.open(".snapshots/s/f", os.O_RDONLY), m.open("f", os.O_WRONLY|os.O_TRUNC)
	equal(t, "count", must(unix.CopyFileRange(fd(src), nil, fd(dst), nil, 1<<20, 0))(t), len(want))
	check(t, errors.Join(src.Close(), dst.Close()))
	m.do("delete-snapshot s")
	m.twice(func() { m.wantContent("f", want) })
}
