package volume

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestRefusals(t *testing.T) {
	f := newFixture(t)
	dir, gone := f.mkdir(Root, "dir"), f.mkdir(Root, "gone")
	sub, file := f.mkdir(dir, "sub"), f.file(Root, "file", nil)
	check(t, f.Rmdir(Root, "gone"))
	symlink := func(target string) error {
		return failure(f.Create(Root, "link", Spec{Mode: syscall.S_IFLNK, Target: target}))
	}
	for _, c := range []struct {
		what      string
		got, want error
	}{
		{"create twice", failure(f.Create(Root, "file", dirSpec)), syscall.EEXIST},
		{"create .snapshots", failure(f.Create(Root, SnapshotsName, dirSpec)), syscall.EEXIST},
		{"create it elsewhere", failure(f.Create(sub, SnapshotsName, dirSpec)), nil},
		{"create in a file", failure(f.Create(file, "a", fileSpec)), syscall.ENOTDIR},
		{"create in a removed directory", failure(f.Create(gone, "a", fileSpec)), syscall.ENOENT},
		{"create with no type", failure(f.Create(Root, "a", Spec{Mode: 0o644})), syscall.EINVAL},
		{"unnamed directory", failure(f.CreateUnnamed(Root, dirSpec)), syscall.EISDIR},
		{"slash", failure(f.Create(Root, "a/b", fileSpec)), syscall.EINVAL},
		{"dots", failure(f.Create(Root, "..", fileSpec)), syscall.EINVAL},
		{"long name", failure(f.Lookup(Root, strings.Repeat("n", MaxName+1))), syscall.ENAMETOOLONG},
		{"empty target", symlink(""), syscall.ENOENT},
		{"long target", symlink(strings.Repeat("t", MaxTarget+1)), syscall.ENAMETOOLONG},
		{"readlink of a file", failure(f.Readlink(file)), syscall.EINVAL},
		{"link a directory", failure(f.Link(dir, Root, "a")), syscall.EPERM},
		{"move into itself", failure(f.Rename(Root, "dir", sub, "a", Replace)), syscall.EINVAL},
		{"swap with an ancestor", failure(f.Rename(dir, "sub", Root, "dir", Exchange)), syscall.EINVAL},
		{"write a directory", failure(f.Write(Target{Ino: dir}, []byte("a"))), syscall.EISDIR},
		{"list a file", f.List(file, 0, false, func(Entry) bool { return true }), syscall.ENOTDIR},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("%s: got %v, want %v", c.what, c.got, c.want)
		}
	}
}

func TestLimitsOnCounts(t *testing.T) {
	f := newFixture(t)
	file, dir := f.file(Root, "file", nil), f.mkdir(Root, "dir")
	f.mkdir(Root, "other")
	for _, ino := range []Ino{file, dir} {
		n := must(f.load("test", ino))(t)
		n.Links = MaxLinks
		defer f.forge(inodeKey(ino), n.encode())()
	}
	wantError(t, failure(f.Link(file, Root, "a")), syscall.EMLINK)
	wantError(t, failure(f.Create(dir, "a", dirSpec)), syscall.EMLINK)
	wantError(t, failure(f.Rename(Root, "other", dir, "a", Replace)), syscall.EMLINK)

	defer f.forge(countersKey, counters{next: endIno, used: 4}.encode())()
	wantError(t, failure(f.Create(Root, "a", fileSpec)), syscall.ENOSPC)
}

func TestListingKeepsEachEntryInItsPlace(t *testing.T) {
	f := newFixture(t)
	for _, name := range []string{"z", "y", "x", "w"} {
		f.file(Root, name, nil)
	}
	must(f.Rename(Root, "z", Root, "renamed", NoReplace))(t)
	must(f.Rename(Root, "w", Root, "y", Replace))(t)
	f.file(Root, "z", nil)
	f.reopen()
	equal(t, "the listing", f.names(Root), "renamed y x z")
}

func TestInodeNumbersAreNeverReused(t *testing.T) {
	f := newFixture(t)
	first := f.file(Root, "a", nil)
	check(t, f.Unlink(Root, "a"))
	f.reopen()
	equal(t, "the next number", f.file(Root, "a", nil), first+1)
}

// twin applies each operation to a volume and to a real directory.
type twin struct {
	*fixture
	real string
	rand *rand.Rand
	dirs []string // that exist
}

// pick returns a name, taken or free, in a directory that exists.
func (w *twin) pick() (dir Ino, name, real string) {
	parent, name := w.dirs[w.rand.IntN(len(w.dirs))], string(rune('a'+w.rand.IntN(3)))
	dir = Root
	for element := range strings.SplitSeq(parent, "/") {
		if element != "." {
			dir = must(w.Lookup(dir, element))(w.tb).Ino
		}
	}
	return dir, name, filepath.Join(w.real, parent, name)
}

func (w *twin) step() (got, want error) {
	dir, name, real := w.pick()
	toDir, toName, toReal := w.pick()
	switch w.rand.IntN(7) {
	case 0:
		return failure(w.Create(dir, name, fileSpec)), unix.Mknod(real, fileSpec.Mode, 0)
	case 1:
		return failure(w.Create(dir, name, dirSpec)), unix.Mkdir(real, 0o755)
	case 2:
		return w.Unlink(dir, name), unix.Unlink(real)
	case 3:
		return w.Rmdir(dir, name), unix.Rmdir(real)
	case 4:
		attr, err := w.Lookup(dir, name)
		if err == nil {
			_, err = w.Link(attr.Ino, toDir, toName)
		}
		return err, unix.Link(real, toReal)
	}
	mode := RenameMode(w.rand.IntN(3))
	flags := map[RenameMode]uint{NoReplace: unix.RENAME_NOREPLACE, Exchange: unix.RENAME_EXCHANGE}[mode]
	return failure(w.Rename(dir, name, toDir, toName, mode)), unix.Renameat2(unix.AT_FDCWD, real, unix.AT_FDCWD, toReal, flags)
}

// compare checks that both trees are alike from dir down, and collects their directories.
func (w *twin) compare(dir Ino, at string) {
	w.dirs = append(w.dirs, at)
	var want []string
	for _, e := range must(os.ReadDir(filepath.Join(w.real, at)))(w.tb) {
		want = append(want, e.Name())
		var st unix.Stat_t
		check(w.tb, unix.Lstat(filepath.Join(w.real, at, e.Name()), &st))
		attr := must(w.Lookup(dir, e.Name()))(w.tb)
		equal(w.tb, "the type", attr.kind(), st.Mode&syscall.S_IFMT)
		if attr.isDir() {
			w.compare(attr.Ino, path.Join(at, e.Name()))
		} else {
			equal(w.tb, "the link count", fmt.Sprint(attr.Links), fmt.Sprint(st.Nlink))
		}
	}
	equal(w.tb, "the listing of "+at, fmt.Sprint(slices.Sorted(strings.FieldsSeq(w.names(dir)))), fmt.Sprint(want))
}

func TestNamesBehaveAsInARealDirectory(t *testing.T) {
	for seed := range uint64(5) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := twin{fixture: newFixture(t), real: t.TempDir(), rand: rand.New(rand.NewPCG(seed, 0))}
			for i := range 200 {
				w.dirs = nil
				w.compare(Root, ".")
				if got, want := w.step(); !errors.Is(got, want) {
					t.Fatalf("step %d: got %v, want %v", i, got, want)
				}
			}
		})
	}
}
