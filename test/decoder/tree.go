package decoder

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
)

// A File is what a path holds.
type File struct {
	Inode                 uint64
	Mode, UID, GID, Links uint32
	Seconds, Nanoseconds  int64 // of the last modification
	Device                uint64
	Content               []byte // or a symlink's target
	Xattrs                map[string]string
}

// A Tree has the files by path, those of snapshots under .snapshots/NAME.
type Tree map[string]File

// String lists a tree, a line for each path.
func (t Tree) String() string {
	var b strings.Builder
	for _, path := range slices.Sorted(maps.Keys(t)) {
		f := t[path]
		fmt.Fprintf(&b, "%q inode=%d mode=%o owner=%d:%d links=%d modified=%d.%09d", path, f.Inode, f.Mode, f.UID, f.GID, f.Links, f.Seconds, f.Nanoseconds)
		switch f.Mode & syscall.S_IFMT {
		case syscall.S_IFREG:
			fmt.Fprintf(&b, " size=%d sha256=%.8x", len(f.Content), sha256.Sum256(f.Content))
		case syscall.S_IFLNK:
			fmt.Fprintf(&b, " target=%q", f.Content)
		case syscall.S_IFCHR, syscall.S_IFBLK:
			fmt.Fprintf(&b, " device=%#x", f.Device)
		}
		for _, name := range slices.Sorted(maps.Keys(f.Xattrs)) {
			fmt.Fprintf(&b, " %s=%x", name, f.Xattrs[name])
		}
		b.WriteByte('\n')
	}
	return b.String()
}

// Tree decodes every file. It takes the random rows from the nodes, and uses no seed.
func (v *Volume) Tree() (_ Tree, err error) {
	defer catch(&err)
	tree := Tree{}
	v.walk(tree, v.live, "", 1)
	for name, r := range v.live.snapshots() {
		v.walk(tree, r, ".snapshots/"+name+"/", 1)
	}
	return tree, nil
}

func num(n uint64) string {
	b := bytes.TrimLeft(binary.BigEndian.AppendUint64(nil, n), "\x00")
	return string(append([]byte{byte(len(b))}, b...))
}

func (v *Volume) walk(tree Tree, r records, prefix string, dir uint64) {
	entries := "e" + num(dir)
	for _, key := range r.with(entries) {
		c, name := cursor(r[key]), key[len(entries):]
		f := v.inode(r, c.uv())
		listing := binary.AppendUvarint([]byte{byte(f.Mode >> 12)}, f.Inode)
		check(r["l"+num(dir)+num(c.uv())] == string(listing)+name, "the listing of %q", name)
		tree[prefix+name] = f
		if f.Mode&syscall.S_IFMT == syscall.S_IFDIR {
			v.walk(tree, r, prefix+name+"/", f.Inode)
		}
	}
}

func (v *Volume) inode(r records, number uint64) File {
	c := cursor(r["i"+num(number)])
	head := c.uv()
	f := File{Inode: number, Mode: uint32(head >> 1), UID: uint32(c.uv()), GID: uint32(c.uv()), Links: uint32(c.uv())}
	for range 2 { // ctime, and mtime from it
		f.Seconds, f.Nanoseconds = f.Seconds+c.sv(), f.Nanoseconds^int64(c.uv())
	}
	_, _ = c.sv(), c.uv() // atime
	switch f.Mode & syscall.S_IFMT {
	case syscall.S_IFREG:
		f.Content = v.object(r, number, c.uv())
	case syscall.S_IFLNK:
		f.Content = c
	case syscall.S_IFCHR, syscall.S_IFBLK:
		f.Device = c.uv()
	}
	if head&1 != 0 {
		f.Xattrs = map[string]string{}
		x := cursor(r["x"+num(number)])
		for range x.uv() {
			name := x.blob()
			f.Xattrs[name] = x.blob()
		}
	}
	return f
}
