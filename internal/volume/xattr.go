package volume

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/wire"
)

const (
	accessXattr     = "system.posix_acl_access"
	defaultXattr    = "system.posix_acl_default"
	capabilityXattr = "security.capability"
)

// XattrMode says whether SetXattr requires the attribute to exist.
type XattrMode struct {
	Create  bool // fail with EEXIST if it does
	Replace bool // fail with ENODATA if it does not
}

// xattrs holds all extended attributes of an inode, which are one record.
type xattrs map[string][]byte

func isACL(name string) bool { return name == accessXattr || name == defaultXattr }

func checkXattrName(name string) error {
	if name == "" || len(name) > MaxXattrName {
		return refusal(syscall.ERANGE)
	}
	space, rest, dotted := strings.Cut(name, ".")
	switch {
	case isACL(name):
		return nil
	case !dotted || space != "user" && space != "trusted" && space != "security":
		return refusal(syscall.EOPNOTSUPP)
	case rest == "" || strings.Contains(rest, "\x00"):
		return refusal(syscall.EINVAL)
	}
	return nil
}

// GetXattr returns the value of an extended attribute.
func (v *Volume) GetXattr(ino Ino, name string) ([]byte, error) {
	if err := checkXattrName(name); err != nil {
		return nil, v.errno("getxattr", ino, err)
	}
	attrs, err := v.xattrs("getxattr", ino)
	if err != nil {
		return nil, err
	}
	value, found := attrs[name]
	if !found {
		return nil, syscall.ENODATA
	}
	return bytes.Clone(value), nil
}

// ListXattrs returns the names of the extended attributes of ino, sorted.
func (v *Volume) ListXattrs(ino Ino) ([]string, error) {
	attrs, err := v.xattrs("listxattr", ino)
	return attrs.names(), err
}

func (v *Volume) xattrs(op string, ino Ino) (attrs xattrs, err error) {
	if ino == Snapshots {
		return xattrs{}, nil
	}
	err = v.view(op, ino, func(r *ledger.Reader) error {
		n, err := loadInode(r, ino)
		if err == nil {
			attrs, err = loadXattrs(r, n)
		}
		return err
	})
	return attrs, err
}

// SetXattr sets an extended attribute. Setting the access ACL also sets the
// mode, and with dropSetGID clears its setgid bit.
func (v *Volume) SetXattr(ino Ino, name string, value []byte, mode XattrMode, dropSetGID bool) error {
	return v.editXattrs("setxattr", ino, name, ledger.Need{}, func(n *inode, attrs xattrs) error {
		switch _, found := attrs[name]; {
		case len(value) > MaxXattrValue:
			return refusal(syscall.E2BIG)
		case isACL(name):
			return setACL(n, attrs, name, value, dropSetGID)
		case found && mode.Create:
			return refusal(syscall.EEXIST)
		case !found && mode.Replace:
			return refusal(syscall.ENODATA)
		}
		attrs[name] = value
		return nil
	})
}

// RemoveXattr removes an extended attribute. An ACL need not exist.
func (v *Volume) RemoveXattr(ino Ino, name string) error {
	return v.editXattrs("removexattr", ino, name, ledger.Need{Frees: true}, func(_ *inode, attrs xattrs) error {
		if _, found := attrs[name]; !found && !isACL(name) {
			return refusal(syscall.ENODATA)
		}
		delete(attrs, name)
		return nil
	})
}

func (v *Volume) editXattrs(op string, ino Ino, name string, need ledger.Need, fn func(n *inode, attrs xattrs) error) error {
	return v.update(op, ino, need, func(c *change) error {
		if err := checkXattrName(name); err != nil {
			return err
		}
		n, err := c.edit(ino)
		if err != nil {
			return err
		}
		stored, err := loadXattrs(&c.Reader, n)
		if err != nil {
			return err
		}
		attrs := xattrs{}
		maps.Copy(attrs, stored)
		if err := fn(n, attrs); err != nil {
			return err
		}
		n.Ctime = c.now
		return c.storeXattrs(n, attrs)
	})
}

// loadXattrs returns a nil map if n has none. The values are the ledger's bytes.
func loadXattrs(r *ledger.Reader, n *inode) (attrs xattrs, err error) {
	if !n.hasXattrs {
		return attrs, nil
	}
	b, err := r.Get(xattrsKey(n.Ino))
	if err != nil {
		return nil, err
	}
	return decodeXattrs(b)
}

func (c *change) storeXattrs(n *inode, attrs xattrs) error {
	switch {
	case !attrs.fit():
		return refusal(syscall.ENOSPC)
	case len(attrs) > 0:
		c.Put(xattrsKey(n.Ino), attrs.encode())
	case n.hasXattrs:
		c.Delete(xattrsKey(n.Ino))
	}
	n.hasXattrs = len(attrs) > 0
	return nil
}

func (x xattrs) names() []string { return slices.Sorted(maps.Keys(x)) }

func (x xattrs) fit() bool {
	var names, values int
	for name, value := range x {
		names += len(name) + 1
		values += len(value)
	}
	return names <= MaxXattrList && names+values <= MaxXattrTotal
}

func (x xattrs) encode() []byte {
	b := appendUvarints(nil, uint64(len(x)))
	for _, name := range x.names() {
		b = wire.AppendBlob(wire.AppendBlob(b, name), x[name])
	}
	return b
}

func decodeXattrs(b []byte) (xattrs, error) {
	r := wire.NewReader(b)
	attrs, previous := xattrs{}, ""
	for range r.Count(2) {
		name, value := string(r.Blob()), r.Blob()
		if name <= previous || checkXattrName(name) != nil || len(value) > MaxXattrValue {
			return nil, malformed("extended attributes")
		}
		attrs[name] = value
		previous = name
	}
	if r.Done() != nil || len(attrs) == 0 || !attrs.fit() {
		return nil, malformed("extended attributes")
	}
	return attrs, nil
}
