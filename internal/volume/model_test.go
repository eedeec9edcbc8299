package volume

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

// A seen is an inode as a user sees it.
type seen struct {
	Attr
	places     []place // sorted
	paths      []string
	content    []byte // or a symlink's target
	unreadable []bool // for each block
	xattrs     string
}

func (s *seen) sameAs(t *seen) bool {
	if s == nil || t == nil {
		return s == t
	}
	sameAttrs := s.Mode == t.Mode && s.Owner == t.Owner && s.Size == t.Size && s.Mtime == t.Mtime && s.Ctime == t.Ctime
	return sameAttrs && s.xattrs == t.xattrs && slices.Equal(s.places, t.places) &&
		bytes.Equal(s.content, t.content) && slices.Equal(s.unreadable, t.unreadable)
}

// A view is a tree by stored inode number.
type view map[Ino]*seen

// look reads the whole tree below a root.
func (f *fixture) look(root Ino) view {
	v := view{Root: f.see(root)}
	v[Root].paths = []string{"."}
	for dirs := []Ino{root}; len(dirs) > 0; dirs = dirs[1:] {
		var entries []Entry
		check(f.tb, f.List(dirs[0], dotDotCookie, false, func(e Entry) bool {
			entries = append(entries, e)
			return true
		}))
		for _, e := range entries {
			ino, dir := e.Attr.Ino.local(), dirs[0].local()
			if v[ino] == nil {
				v[ino] = f.see(e.Attr.Ino)
			}
			s := v[ino]
			s.places, s.paths = append(s.places, place{dir, e.Name}), append(s.paths, path.Join(v[dir].paths[0], e.Name))
			slices.SortFunc(s.places, func(a, b place) int { return bytes.Compare([]byte(a.name), []byte(b.name)) })
			if e.Attr.Mode == syscall.S_IFDIR {
				dirs = append(dirs, e.Attr.Ino)
			}
		}
	}
	return v
}

func (f *fixture) see(ino Ino) *seen {
	s := &seen{Attr: f.stat(ino)}
	for _, name := range must(f.ListXattrs(ino))(f.tb) {
		s.xattrs += fmt.Sprintf("%s=%x;", name, must(f.GetXattr(ino, name))(f.tb))
	}
	switch s.Mode & syscall.S_IFMT {
	case syscall.S_IFLNK:
		s.content = []byte(must(f.Readlink(ino))(f.tb))
	case syscall.S_IFREG:
		s.content, s.unreadable = make([]byte, s.Size), make([]bool, (s.Size+BlockSize-1)/BlockSize)
		if failure(f.Read(ino, 0, s.content)) == nil {
			break
		}
		for i := range s.unreadable {
			if err := failure(f.Read(ino, int64(i)*BlockSize, block(s.content, i))); err != nil {
				wantError(f.tb, err, syscall.EIO)
				s.unreadable[i] = true
				clear(block(s.content, i))
			}
		}
	}
	return s
}

// block returns the i-th block of b, or what there is of it.
func block(b []byte, i int) []byte { return b[min(i*BlockSize, len(b)):min((i+1)*BlockSize, len(b))] }

// A past is a closed volume, and the tree that each of its commits left.
type past struct {
	nodes     []*nodetest.Mem
	scheme    *format.Scheme
	trees     map[uint64]view // by the commit's number
	last      uint64
	snapshots map[string]view
}

// at returns the tree as of a commit, which may have been one of the ledger's own.
func (p *past) at(number uint64) view {
	for ; number > 0 && p.trees[number] == nil; number-- {
	}
	return p.trees[number]
}

// upTo leaves out the commits after the given one.
func (p *past) upTo(number uint64) *past {
	earlier := *p
	earlier.trees, earlier.last = maps.Clone(p.trees), number
	maps.DeleteFunc(earlier.trees, func(n uint64, _ view) bool { return n > number })
	return &earlier
}

func (p *past) knows(ino Ino) bool {
	for _, tree := range p.trees {
		if tree[ino] != nil {
			return true
		}
	}
	return false
}

// An author makes a past by random changes.
type author struct {
	*fixture
	past
	rng   *rand.Rand
	names int
}

func newAuthor(t *testing.T, seed uint64) *author {
	a := &author{rng: rand.New(rand.NewPCG(seed, 0)), past: past{trees: map[uint64]view{}, snapshots: map[string]view{}}}
	a.fixture = &fixture{tb: t, rig: ledgertest.NewWith(t, ledgertest.Default, ledger.Options{Manual: true}), logged: &bytes.Buffer{}}
	check(t, Format(a.rig.Ledger, 10, 20))
	a.open()
	a.commit(0)
	return a
}

func (a *author) finish() *past {
	a.scheme, a.nodes = a.rig.Fleet.Newest(), a.rig.Nodes
	a.shut()
	return &a.past
}

// newPast has a checkpoint, a snapshot on either side of it, commits of one stripe
// and of many, and file bytes both in commits and in data segments.
func newPast(t *testing.T, seed uint64) *past {
	a := newAuthor(t, seed)
	a.commit(120)
	a.snapshot("early")
	a.Forget(a.file(Root, "large", a.bytes(300<<10)), 1)
	a.commit(20)
	check(t, a.rig.Ledger.Compact(context.Background(), nil))
	for i := range 12 {
		a.commit(4)
		if i == 5 {
			a.snapshot("late")
			a.commit(120)
		}
	}
	return a.finish()
}

func (a *author) commit(changes int) {
	for range changes {
		a.change(a.look(Root))
	}
	a.Reap()
	check(a.tb, a.Sync())
	a.note()
}

func (a *author) note() {
	for commit := range a.rig.Store.Commits() {
		a.last = commit.Number
		break
	}
	a.trees[a.last] = a.look(Root)
}

func (a *author) snapshot(name string) {
	check(a.tb, a.rig.Ledger.CreateSnapshot(name))
	a.note()
	a.snapshots[name] = a.trees[a.last]
}

// bytes has no zeros, so that a hole cannot pass for them.
func (a *author) bytes(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(1 + a.rng.IntN(255))
	}
	return b
}

// pick returns nil if the tree has no inode of that type.
func (a *author) pick(tree view, kind uint32) *seen {
	var all []*seen
	for _, s := range tree {
		if s.Mode&syscall.S_IFMT == kind {
			all = append(all, s)
		}
	}
	if len(all) == 0 {
		return nil
	}
	slices.SortFunc(all, func(s, t *seen) int { return int(s.Ino) - int(t.Ino) })
	return all[a.rng.IntN(len(all))]
}

func (a *author) change(tree view) {
	a.names++
	dir, name, file := a.pick(tree, syscall.S_IFDIR).Ino, fmt.Sprintf("name-%d", a.names), a.pick(tree, syscall.S_IFREG)
	switch choice := a.rng.IntN(16); {
	case choice < 5 || file == nil:
		a.Forget(a.file(dir, name, a.bytes(1+a.rng.IntN(300))), 1)
	case choice < 7:
		a.mkdir(dir, name)
	case choice == 7:
		must(a.Create(dir, name, Spec{Mode: syscall.S_IFLNK | 0o777, Target: name}))(a.tb)
	case choice == 8:
		a.Forget(must(a.Link(file.Ino, dir, name))(a.tb).Ino, 1)
	case choice == 9:
		check(a.tb, a.Unlink(file.places[0].dir, file.places[0].name))
	case choice == 10:
		must(a.Rename(file.places[0].dir, file.places[0].name, dir, name, Replace))(a.tb)
	case choice == 11:
		moved := a.pick(tree, syscall.S_IFDIR)
		if moved.Ino == Root {
			break
		}
		if _, err := a.Rename(moved.places[0].dir, moved.places[0].name, dir, name, Replace); !errors.Is(err, syscall.EINVAL) {
			check(a.tb, err)
		}
	case choice == 12:
		check(a.tb, a.SetXattr(file.Ino, "user.note", a.bytes(20), XattrMode{}, false))
	case choice == 13:
		must(a.SetAttr(file.Ino, AttrChange{Size: new(file.Size / 2)}))(a.tb)
	case choice == 14: // far enough for another chunk, past a hole
		must(a.Write(Target{Ino: file.Ino, Offset: min(file.Size+int64(a.rng.IntN(8)/7)<<20, 2<<20)}, a.bytes(500)))(a.tb)
	default:
		must(a.Write(Target{Ino: file.Ino, Offset: file.Size / 2}, a.bytes(100)))(a.tb)
	}
}
