package fs

import (
	"encoding/binary"
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestTimes(t *testing.T) {
	m := newMount(t)
	m.write("f", []byte("data"))
	atime, mtime := unix.Timespec{Sec: -1e9, Nsec: 1}, unix.Timespec{Sec: 1 << 33, Nsec: 999_999_999}
	check(t, unix.UtimesNano(m.path("f"), []unix.Timespec{atime, mtime}))
	want := m.stat("f")
	equal(t, "atime", want.Atim, atime)
	equal(t, "mtime", want.Mtim, mtime)
	m.twice(func() {
		m.wantContent("f", []byte("data"))
		got := m.stat("f")
		equal(t, "times", [...]unix.Timespec{got.Atim, got.Mtim, got.Ctim}, [...]unix.Timespec{atime, mtime, want.Ctim})
	})

	check(t, unix.UtimesNano(m.path("f"), []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Nsec: unix.UTIME_NOW}}))
	got := m.stat("f")
	if got.Atim != atime || got.Mtim == mtime || got.Mtim.Nano() < want.Ctim.Nano() {
		t.Errorf("after setting only the mtime to now, the atime is %v and the mtime %v", got.Atim, got.Mtim)
	}
}

func (m *testMount) xattr(name, attr string) string {
	m.t.Helper()
	value := make([]byte, must(unix.Getxattr(m.path(name), attr, nil))(m.t))
	return string(value[:must(unix.Getxattr(m.path(name), attr, value))(m.t)])
}

func listXattrs(path string) (string, error) {
	list := make([]byte, 1024)
	n, err := unix.Listxattr(path, list)
	return string(list[:max(n, 0)]), err
}

func TestXattrs(t *testing.T) {
	m := newMount(t)
	m.write("f", nil)
	f, large := m.path("f"), randomBytes(64<<10)
	check(t, unix.Setxattr(f, "user.large", large, unix.XATTR_CREATE))
	check(t, unix.Setxattr(f, "user.empty", nil, 0))
	wantError(t, unix.Setxattr(f, "user.empty", nil, unix.XATTR_CREATE), unix.EEXIST)
	wantError(t, unix.Setxattr(f, "user.none", nil, unix.XATTR_REPLACE), unix.ENODATA)
	wantError(t, unix.Setxattr(f, "other.name", nil, 0), unix.EOPNOTSUPP)
	wantError(t, unix.Removexattr(f, "user.none"), unix.ENODATA)
	m.twice(func() {
		equal(t, "names", must(listXattrs(f))(t), "user.empty\x00user.large\x00")
		equal(t, "value", m.xattr("f", "user.large"), string(large))
		equal(t, "value", m.xattr("f", "user.empty"), "")
		wantError(t, failure(unix.Getxattr(f, "user.large", make([]byte, 10))), unix.ERANGE)
		wantError(t, failure(unix.Listxattr(f, make([]byte, 10))), unix.ERANGE)
	})
}

func TestTrustedXattrsAreHiddenFromUsers(t *testing.T) {
	needRoot(t)
	m := newMount(t)
	m.write("f", nil)
	check(t, unix.Setxattr(m.path("f"), "trusted.a", nil, 0))
	equal(t, "root's list", must(listXattrs(m.path("f")))(t), "trusted.a\x00")
	var list string
	check(t, as(alice, func() (err error) {
		list, err = listXattrs(m.path("f"))
		return err
	}))
	equal(t, "a user's list", list, "")
}

// aclFor is user::rwx, user:USER:rw-, group::---, mask::rw-, other::---.
func aclFor(user uint32) []byte {
	const noID = ^uint32(0)
	le := binary.LittleEndian
	b := le.AppendUint32(nil, 2)
	for _, e := range [][3]uint32{{1, 7, noID}, {2, 6, user}, {4, 0, noID}, {16, 6, noID}, {32, 0, noID}} {
		b = le.AppendUint32(le.AppendUint32(b, e[0]|e[1]<<16), e[2])
	}
	return b
}

func TestACLs(t *testing.T) {
	needRoot(t)
	m := newMount(t)
	m.mkdir("d", 0o755)
	check(t, unix.Setxattr(m.path("d"), "system.posix_acl_default", aclFor(alice), 0))
	defer unix.Umask(unix.Umask(0o077))
	check(t, tryOpen(m.path("d/f"), unix.O_CREAT))
	check(t, tryOpen(m.path("masked"), unix.O_CREAT))
	open := func(user, flags int) error { return as(user, func() error { return tryOpen(m.path("d/f"), flags) }) }
	m.twice(func() {
		m.wantPerm("d/f", 0o660)
		m.wantPerm("masked", 0o600)
		check(t, open(alice, unix.O_RDWR))
		wantError(t, open(bob, unix.O_RDONLY), unix.EACCES)
	})

	check(t, unix.Chmod(m.path("d/f"), 0o640))
	check(t, open(alice, unix.O_RDONLY))
	wantError(t, open(alice, unix.O_RDWR), unix.EACCES)

	// Its owner is not in the file's group, and so may not keep it setgid.
	check(t, errors.Join(unix.Chown(m.path("d/f"), alice, bob), unix.Chmod(m.path("d/f"), 0o2600)))
	check(t, as(alice, func() error { return unix.Setxattr(m.path("d/f"), "system.posix_acl_access", aclFor(bob), 0) }))
	m.twice(func() {
		m.wantPerm("d/f", 0o760)
		equal(t, "ACL", m.xattr("d/f", "system.posix_acl_access"), string(aclFor(bob)))
	})
}

func TestSetgidAndStickyDirectories(t *testing.T) {
	needRoot(t)
	m := newMount(t)
	m.mkdir("d", 0o3777)
	check(t, unix.Chown(m.path("d"), 0, bob))
	check(t, as(alice, func() error {
		return errors.Join(unix.Mkdir(m.path("d/sub"), 0o700), os.WriteFile(m.path("d/f"), nil, 0o600))
	}))
	m.twice(func() {
		equal(t, "owner", [...]uint32{m.stat("d/f").Uid, m.stat("d/f").Gid}, [...]uint32{alice, bob})
		m.wantPerm("d/sub", 0o2700)
		wantError(t, as(bob, func() error { return unix.Unlink(m.path("d/f")) }), unix.EPERM)
	})
	check(t, as(alice, func() error { return unix.Unlink(m.path("d/f")) }))
}

// contentChanges are all the ways to alter a file, given another to copy from.
func contentChanges(src string) map[string]func(path string) error {
	writing := func(flags int, fn func(fd int) error) func(string) error {
		return func(path string) error { return withFile(path, unix.O_WRONLY|flags, fn) }
	}
	write := func(fd int) error { return failure(unix.Write(fd, make([]byte, block))) }
	return map[string]func(string) error{
		"write":     writing(0, write),
		"O_DIRECT":  writing(unix.O_DIRECT, write),
		"O_TRUNC":   writing(unix.O_TRUNC, func(int) error { return nil }),
		"truncate":  func(path string) error { return unix.Truncate(path, 1) },
		"fallocate": writing(0, func(fd int) error { return unix.Fallocate(fd, 0, 0, 10) }),
		"copy": writing(0, func(to int) error {
			return withFile(src, unix.O_RDONLY, func(from int) error {
				return failure(unix.CopyFileRange(from, nil, to, nil, 10, 0))
			})
		}),
	}
}

// cachedPerm returns the permissions that exec would go by.
func cachedPerm(t *testing.T, path string) uint16 {
	t.Helper()
	var st unix.Statx_t
	check(t, unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_MODE, &st))
	return st.Mode &^ unix.S_IFMT
}

func TestChangingAFileDropsItsPrivileges(t *testing.T) {
	needRoot(t)
	m := newMount(t)
	m.write("src", []byte("source"))
	capability := append([]byte{0, 0, 0, 2, 1}, make([]byte, 15)...)
	for name, change := range contentChanges(m.path("src")) {
		t.Run(name, func(t *testing.T) {
			m.create(name, 0o6777)
			check(t, change(m.path(name)))
			equal(t, "mode after root's change", cachedPerm(t, m.path(name)), 0o6777)
			check(t, as(alice, func() error { return change(m.path(name)) }))
			equal(t, "mode after a user's change", cachedPerm(t, m.path(name)), 0o777)

			check(t, unix.Setxattr(m.path(name), "security.capability", capability, 0))
			check(t, change(m.path(name)))
			equal(t, "xattrs", must(listXattrs(m.path(name)))(t), "")
		})
	}
}

func TestChownDropsSetID(t *testing.T) {
	needRoot(t)
	m := newMount(t)
	for _, c := range []struct {
		uid           int
		before, after uint32
	}{{alice, 0o6755, 0o755}, {alice, 0o6644, 0o2644}, {-1, 0o6755, 0o755}} {
		m.create("f", c.before)
		check(t, unix.Chown(m.path("f"), c.uid, -1))
		m.wantPerm("f", c.after)
	}
	m.mkdir("d", 0o6755)
	check(t, unix.Chown(m.path("d"), alice, alice))
	m.wantPerm("d", 0o6755)

	m.create("f", 0o6755)
	check(t, as(bob, func() error { return unix.Chown(m.path("f"), -1, -1) }))
	m.wantPerm("f", 0o6755)
}
