package volume

import (
	"encoding/binary"
	"slices"
	"syscall"
)

// The tags of ACL entries, in the order in which an ACL lists them.
const (
	aclOwner      = 0x01
	aclNamedUser  = 0x02
	aclOwnerGroup = 0x04
	aclNamedGroup = 0x08
	aclMask       = 0x10
	aclOther      = 0x20
)

const (
	aclVersion    = 2
	aclHeaderSize = 4
	aclEntrySize  = 8
)

type aclEntry struct {
	tag, perm uint16
	id        uint32
}

// acl is a valid POSIX access control list. It is stored as Linux passes it.
type acl []aclEntry

func decodeACL(b []byte) (acl, error) {
	le := binary.LittleEndian
	if len(b)%aclEntrySize != aclHeaderSize || le.Uint32(b) != aclVersion {
		return nil, malformed("ACL")
	}
	var a acl
	var seen uint16
	for field := range slices.Chunk(b[aclHeaderSize:], aclEntrySize) {
		e := aclEntry{tag: le.Uint16(field), perm: le.Uint16(field[2:]), id: le.Uint32(field[4:])}
		known := e.tag != 0 && e.tag <= aclOther && e.tag&(e.tag-1) == 0
		repeated := seen&e.tag&^(aclNamedUser|aclNamedGroup) != 0
		if !known || repeated || seen >= e.tag<<1 || e.perm > 7 {
			return nil, malformed("ACL")
		}
		seen |= e.tag
		a = append(a, e)
	}
	required := uint16(aclOwner | aclOwnerGroup | aclOther)
	if seen&(aclNamedUser|aclNamedGroup) != 0 {
		required |= aclMask
	}
	if seen&required != required {
		return nil, malformed("ACL")
	}
	return a, nil
}

func (a acl) encode() []byte {
	le := binary.LittleEndian
	b := le.AppendUint32(nil, aclVersion)
	for _, e := range a {
		b = le.AppendUint32(le.AppendUint16(le.AppendUint16(b, e.tag), e.perm), e.id)
	}
	return b
}

// classes returns the entries that mirror the owner, group and other bits of
// the mode. The last but one is the mask if there is one, and else the group.
func (a acl) classes() (owner, group, other *aclEntry) {
	return &a[0], &a[len(a)-2], &a[len(a)-1]
}

func (a acl) mode() uint32 {
	owner, group, other := a.classes()
	return uint32(owner.perm<<6 | group.perm<<3 | other.perm)
}

func (a acl) setMode(mode uint32) {
	owner, group, other := a.classes()
	owner.perm, group.perm, other.perm = uint16(mode>>6&7), uint16(mode>>3&7), uint16(mode&7)
}

// grant makes a the access ACL of n, and keeps it in attrs only if it says
// more than the mode can.
func (a acl) grant(n *inode, attrs xattrs) {
	n.Mode = n.Mode&^0o777 | a.mode()
	if len(a) > 3 {
		attrs[accessXattr] = a.encode()
	} else {
		delete(attrs, accessXattr)
	}
}

func setACL(n *inode, attrs xattrs, name string, value []byte, dropSetGID bool) error {
	a, err := decodeACL(value)
	switch {
	case n.kind() == syscall.S_IFLNK:
		return refusal(syscall.EOPNOTSUPP)
	case err != nil:
		return refusal(syscall.EINVAL)
	case name == accessXattr:
		a.grant(n, attrs)
		if dropSetGID {
			n.Mode &^= syscall.S_ISGID
		}
	case n.isDir():
		attrs[defaultXattr] = value
	default:
		return refusal(syscall.EACCES)
	}
	return nil
}

// inheritACL narrows the permissions of the new inode n by the default ACL of
// dir or, if it has none, by the umask.
func (c *change) inheritACL(n, dir *inode, umask uint32) error {
	dirAttrs, err := loadXattrs(&c.Reader, dir)
	if err != nil {
		return err
	}
	inherited, found := dirAttrs[defaultXattr]
	if !found {
		n.Mode &^= umask & 0o777
		return nil
	}
	a, err := decodeACL(inherited)
	if err != nil {
		return err
	}
	attrs := xattrs{}
	if n.isDir() {
		attrs[defaultXattr] = inherited
	}
	a.setMode(a.mode() & n.Mode)
	a.grant(n, attrs)
	return c.storeXattrs(n, attrs)
}

// chmod sets the permissions of n, in its access ACL too.
func (c *change) chmod(n *inode, perm uint32) error {
	if n.kind() == syscall.S_IFLNK {
		return refusal(syscall.EOPNOTSUPP)
	}
	n.Mode = n.kind() | perm&permBits
	attrs, err := loadXattrs(&c.Reader, n)
	stored, found := attrs[accessXattr]
	if !found {
		return err
	}
	a, err := decodeACL(stored)
	if err != nil {
		return err
	}
	a.setMode(perm)
	a.grant(n, attrs)
	return c.storeXattrs(n, attrs)
}
