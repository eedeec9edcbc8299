package volume

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func (f *fixture) setXattr(ino Ino, name string, value []byte) error {
	return f.SetXattr(ino, name, value, XattrMode{}, false)
}

func TestXattrLimits(t *testing.T) {
	f := newFixture(t)
	wantError(t, f.setXattr(Root, "user."+strings.Repeat("n", MaxXattrName-4), nil), syscall.ERANGE)
	wantError(t, f.setXattr(Root, "user.", nil), syscall.EINVAL)
	wantError(t, f.setXattr(Root, "system.other", nil), syscall.EOPNOTSUPP)
	wantError(t, f.setXattr(Root, "user.a", make([]byte, MaxXattrValue+1)), syscall.E2BIG)
	for i := range 3 {
		check(t, f.setXattr(Root, fmt.Sprint("user.", i), make([]byte, MaxXattrValue)))
	}
	wantError(t, f.setXattr(Root, "user.3", make([]byte, MaxXattrValue)), syscall.ENOSPC)
	f.reopen()
	equal(t, "the names", strings.Join(must(f.ListXattrs(Root))(t), " "), "user.0 user.1 user.2")

	ino := f.file(Root, "f", nil)
	for i := range MaxXattrList / (MaxXattrName + 1) {
		check(t, f.setXattr(ino, fmt.Sprintf("user.%0250d", i), nil))
	}
	wantError(t, f.setXattr(ino, "user.a", nil), syscall.ENOSPC)
}

// sharedACL gives user 7 all rights, within the mask.
func sharedACL(owner, mask, other uint16) acl {
	return acl{{aclOwner, owner, 0}, {aclNamedUser, 7, 7}, {aclOwnerGroup, 5, 0}, {aclMask, mask, 0}, {aclOther, other, 0}}
}

func (f *fixture) wantAccess(ino Ino, perm uint32, want acl) {
	f.tb.Helper()
	equal(f.tb, "the mode", fmt.Sprintf("%o", f.stat(ino).Mode&permBits), fmt.Sprintf("%o", perm))
	value, err := f.GetXattr(ino, accessXattr)
	if want == nil {
		wantError(f.tb, err, syscall.ENODATA)
	} else {
		equal(f.tb, "the ACL", fmt.Sprint(must(decodeACL(value))(f.tb)), fmt.Sprint(want))
	}
}

func TestACLAndModeStayInStep(t *testing.T) {
	f := newFixture(t)
	ino := f.file(Root, "f", nil)
	check(t, f.setXattr(ino, accessXattr, sharedACL(7, 6, 1).encode()))
	f.wantAccess(ino, 0o761, sharedACL(7, 6, 1))
	must(f.SetAttr(ino, AttrChange{Perm: new(uint32(0o4420))}))(t)
	f.wantAccess(ino, 0o4420, sharedACL(4, 2, 0))
	check(t, f.setXattr(ino, accessXattr, acl{{aclOwner, 6, 0}, {aclOwnerGroup, 4, 0}, {aclOther, 0, 0}}.encode()))
	f.wantAccess(ino, 0o4640, nil)
	check(t, f.RemoveXattr(ino, accessXattr))
	wantError(t, f.setXattr(ino, defaultXattr, sharedACL(7, 7, 7).encode()), syscall.EACCES)
}

func TestDefaultACLReplacesTheUmask(t *testing.T) {
	f := newFixture(t)
	create := func(dir Ino, mode uint32) Ino {
		return must(f.Create(dir, fmt.Sprint(mode), Spec{Mode: mode, Umask: 0o077, Target: "t"}))(t).Ino
	}
	dir := create(Root, syscall.S_IFDIR|0o777)
	f.wantAccess(dir, 0o700, nil)
	check(t, f.setXattr(dir, defaultXattr, sharedACL(7, 7, 5).encode()))
	sub := create(dir, syscall.S_IFDIR|0o777)
	f.wantAccess(sub, 0o775, sharedACL(7, 7, 5))
	file := create(sub, syscall.S_IFREG|0o666)
	f.wantAccess(file, 0o664, sharedACL(6, 6, 4))
	wantError(t, failure(f.GetXattr(file, defaultXattr)), syscall.ENODATA)
	f.wantAccess(create(sub, syscall.S_IFLNK), 0o777, nil)
}

func TestInvalidACLsAreRefused(t *testing.T) {
	f := newFixture(t)
	good := sharedACL(7, 7, 7)
	for _, value := range [][]byte{
		nil,
		good.encode()[:20],
		good.encode()[:21],
		append([]byte{1}, good.encode()[1:]...),
		sharedACL(8, 7, 7).encode(),
		slices.Concat(good[:3], good[4:]).encode(),
		slices.Concat(good[:1], good).encode(),
		slices.Concat(good[1:2], good[:1], good[2:]).encode(),
		slices.Concat(good, acl{{tag: 0x40}}).encode(),
	} {
		wantError(t, f.setXattr(Root, accessXattr, value), syscall.EINVAL)
	}
}
