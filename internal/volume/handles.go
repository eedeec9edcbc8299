package volume

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// A file handle, by which an NFS client names a file, is an inode number and a
// generation. A crash or a rollback can lose a file, and its number then goes to
// another, which the handle must not open. So the inodes of each mount get a random
// generation, recorded in the same change as the first of them.

// A generation is that of the inodes from first on, up to the next one's.
type generation struct {
	first Ino
	stamp uint32
}

func (g generation) key() string   { return makeKey(generationPrefix, g.first, "") }
func (g generation) value() []byte { return binary.BigEndian.AppendUint32(nil, g.stamp) }

func decodeGeneration(key string, value []byte) (generation, error) {
	first, rest, ok := splitKey(key)
	if !ok || rest != "" || first == Root || len(value) != 4 {
		return generation{}, malformed("generation")
	}
	return generation{first, binary.BigEndian.Uint32(value)}, nil
}

// generations are in order, and end with that of the inodes still to be made.
type generations []generation

func loadGenerations(r *ledger.Reader, next Ino) (all generations, err error) {
	err = scan(r, generationPrefix, generationPrefix, func(key string, value []byte) (bool, error) {
		g, err := decodeGeneration(key, value)
		if g.first < next {
			all = append(all, g)
		}
		return true, err
	})
	return append(all, generation{next, rand.Uint32()}), err
}

func (all generations) own() generation {
	if len(all) == 0 { // a Peek makes no inodes
		return generation{}
	}
	return all[len(all)-1]
}

// Generation tells ino from any other file that has had its number. It never changes.
func (v *Volume) Generation(ino Ino) uint32 {
	after, _ := slices.BinarySearchFunc(v.generations, ino.local()+1, func(g generation, i Ino) int { return cmp.Compare(g.first, i) })
	if after == 0 {
		return 0
	}
	return v.generations[after-1].stamp
}

// LookupHandle finds an inode, or a directory's parent, for a file handle that the
// kernel has forgotten.
func (v *Volume) LookupHandle(ino Ino, parent bool) (attr Attr, err error) {
	switch {
	case ino == Snapshots && parent:
		return v.LookupHandle(Root, false)
	case ino == Snapshots, parent && ino.frozen() && ino.local() == Root:
		return v.snapshotsAttr()
	}
	err = v.view("lookup", ino, func(r *ledger.Reader) error {
		n, err := loadInode(r, ino)
		if err == nil && parent && n.Links > 0 {
			if !n.isDir() {
				return refusal(syscall.ENOTDIR)
			}
			n, err = loadInode(r, n.visibleParent())
		}
		if err != nil {
			return err
		}
		if n.Links == 0 { // the reaper may have it already
			return refusal(syscall.ESTALE)
		}
		v.refs.hold(n.Ino)
		attr = n.Attr
		return nil
	})
	return attr, err
}
