package main

import (
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"
)

// made is a copy that is open. A link or a special file is open only as a path,
// and some calls reach such a descriptor only through /proc.
type made struct {
	fd       int
	pathOnly bool
}

func (m made) procPath() string { return fmt.Sprint("/proc/self/fd/", m.fd) }

func (m made) chown(uid, gid int) error { return unix.Fchownat(m.fd, "", uid, gid, unix.AT_EMPTY_PATH) }

func (m made) chmod(mode uint32) error {
	if m.pathOnly {
		return unix.Chmod(m.procPath(), mode)
	}
	return unix.Fchmod(m.fd, mode)
}

func (m made) setXattr(name string, value []byte) error {
	if m.pathOnly {
		return unix.Setxattr(m.procPath(), name, value, 0)
	}
	return unix.Fsetxattr(m.fd, name, value, 0)
}

func (m made) removeXattr(name string) error {
	if m.pathOnly {
		return unix.Removexattr(m.procPath(), name)
	}
	return unix.Fremovexattr(m.fd, name)
}

// withXattrs is the part of lrcfs.FileInfo that fs.FileInfo lacks.
type withXattrs interface {
	Xattrs() (map[string][]byte, error)
}

// setAttrs fails only if the attributes cannot be read. What DEST will not take
// draws a warning. The order matters: a new owner clears setuid bits and
// capabilities, and an ACL or a mode may forbid setting other attributes.
func (c *copier) setAttrs(name string, info fs.FileInfo, m made, at slot) error {
	xattrs, err := info.(withXattrs).Xattrs()
	if err != nil {
		return err
	}
	st := statOf(info)
	mode := st.Mode &^ unix.S_IFMT
	if !keepOwner(m, st) {
		mode &^= unix.S_ISUID | unix.S_ISGID // they would grant our rights in place of the owner's
	}
	for _, key := range slices.Sorted(maps.Keys(xattrs)) {
		if key != accessACL && key != defaultACL {
			c.keepXattr(name, m, key, xattrs[key])
		}
	}
	if info.Mode().Type() != fs.ModeSymlink {
		c.keepPermissions(name, m, mode, xattrs)
	}
	times := []unix.Timespec{unix.Timespec(st.Atim), unix.Timespec(st.Mtim)}
	if err := unix.UtimesNanoAt(at.dir, at.name, times, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		c.warn(name, "its times", err)
	}
	return nil
}

// keepOwner reports whether the copy has the same user and group. As with cp,
// that it cannot is no fault.
func keepOwner(m made, want *syscall.Stat_t) bool {
	if m.chown(int(want.Uid), int(want.Gid)) != nil {
		_ = m.chown(-1, int(want.Gid)) // we may be in that group
	}
	var got unix.Stat_t
	return unix.Fstat(m.fd, &got) == nil && got.Uid == want.Uid && got.Gid == want.Gid
}

func (c *copier) keepXattr(name string, m made, key string, value []byte) bool {
	err := m.setXattr(key, value)
	if err != nil {
		c.warn(name, key, err)
	}
	return err == nil
}

func (c *copier) keepPermissions(name string, m made, mode uint32, xattrs map[string][]byte) {
	for _, key := range []string{defaultACL, accessACL} {
		acl, ok := xattrs[key]
		if ok && c.keepXattr(name, m, key, acl) {
			continue
		}
		_ = m.removeXattr(key) // it may have inherited one, and mostly has none
		if ok && key == accessACL {
			mode &^= unix.S_IRWXG // these bits were the ACL's mask, and not the group's rights
		}
	}
	if err := m.chmod(mode); err != nil {
		c.warn(name, "its mode", err)
	}
}
