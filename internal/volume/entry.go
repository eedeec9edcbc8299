package volume

import (
	"encoding/binary"
	"math"
	"strings"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// A cookie is an entry's place in the listing of its directory. It stays the
// same while the entry exists, and is never given to a later one.
const (
	dotCookie    = 1
	dotDotCookie = 2
	firstCookie  = 3
)

// entry is a name in a directory. It is stored twice: under the name for
// lookups, and under the cookie for listings.
type entry struct {
	name   string
	ino    Ino
	cookie uint64
	kind   uint32 // in the listing only
}

func checkName(name string) error {
	switch {
	case len(name) > MaxName:
		return refusal(syscall.ENAMETOOLONG)
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return refusal(syscall.EINVAL)
	}
	return nil
}

func (e entry) encode() []byte {
	return appendUvarints(nil, uint64(e.ino), e.cookie)
}

func (e entry) encodeListing() []byte {
	b := append(make([]byte, 0, 8+len(e.name)), byte(e.kind>>12))
	return append(binary.AppendUvarint(b, uint64(e.ino)), e.name...)
}

func (e entry) valid() bool {
	return e.ino != Root && e.ino.storable() && firstCookie <= e.cookie && e.cookie < math.MaxInt64
}

func decodeEntry(name string, b []byte) (entry, error) {
	r := wire.NewReader(b)
	e := entry{name: name, ino: Ino(r.Uvarint()), cookie: r.Uvarint()}
	if r.Done() != nil || !e.valid() {
		return entry{}, malformed("directory entry")
	}
	return e, nil
}

func decodeListing(key string, b []byte) (dir Ino, e entry, err error) {
	number, rest, dirOK := cutOrdered(strings.TrimPrefix(key, listingPrefix))
	cookie, rest, cookieOK := cutOrdered(rest)
	r := wire.NewReader(b)
	e = entry{cookie: cookie, kind: uint32(r.U8()) << 12, ino: Ino(r.Uvarint()), name: string(r.Rest())}
	keyOK := dirOK && cookieOK && rest == "" && Ino(number).storable()
	if r.Done() != nil || !keyOK || !e.valid() || !validKind(e.kind) || checkName(e.name) != nil {
		return 0, entry{}, malformed("directory listing")
	}
	return Ino(number), e, nil
}

// findEntry looks name up among the stored entries of dir.
func findEntry(r *ledger.Reader, dir Ino, name string) (e entry, found bool, err error) {
	if err := checkName(name); err != nil {
		return entry{}, false, err
	}
	b, err := r.Get(entryKey(dir, name))
	if err != nil || b == nil {
		return entry{}, false, err
	}
	e, err = decodeEntry(name, b)
	return e, err == nil, err
}

// slot is a name in a directory that is being changed, and what it holds.
type slot struct {
	dir    *inode
	name   string
	cookie uint64
	inode  *inode // nil if the name is free
}

// editSlot loads a directory, and the inode that name refers to in it, for editing.
func (c *change) editSlot(dir Ino, name string) (s slot, err error) {
	if isSnapshots(dir, name) {
		return slot{}, refusal(syscall.EROFS)
	}
	if s.dir, err = c.editDir(dir); err != nil {
		return slot{}, err
	}
	e, found, err := findEntry(&c.Reader, dir, name)
	s.name, s.cookie = name, e.cookie
	if found {
		s.inode, err = c.edit(e.ino)
	}
	return s, err
}

// freeSlot is editSlot for a name that must not exist.
func (c *change) freeSlot(dir Ino, name string) (slot, error) {
	if isSnapshots(dir, name) {
		return slot{}, refusal(syscall.EEXIST)
	}
	s, err := c.editSlot(dir, name)
	if err == nil && s.inode != nil {
		err = refusal(syscall.EEXIST)
	}
	return s, err
}

// fill makes the name of s refer to n. It keeps the slot's cookie if it has
// one, so that a listing under way sees a replaced name exactly once.
func (c *change) fill(s slot, n *inode) {
	if s.cookie == 0 {
		s.cookie = s.dir.nextCookie
		s.dir.nextCookie++
	}
	if s.inode == nil {
		s.dir.children++
	}
	e := entry{name: s.name, ino: n.Ino, cookie: s.cookie, kind: n.kind()}
	c.Put(entryKey(s.dir.Ino, s.name), e.encode())
	c.Put(listingKey(s.dir.Ino, s.cookie), e.encodeListing())
	c.touch(s.dir)
	n.Ctime = c.now
}

// vacate removes the name of s.
func (c *change) vacate(s slot) {
	c.Delete(entryKey(s.dir.Ino, s.name))
	c.Delete(listingKey(s.dir.Ino, s.cookie))
	s.dir.children--
	c.touch(s.dir)
}
