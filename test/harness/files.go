package harness

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"
)

// Check fails the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Tmpfs mounts a disk of its own at dir, of the given bytes or without a limit,
// until the returned function is called or the test ends.
func Tmpfs(t testing.TB, dir string, size int64) (unplug func()) {
	t.Helper()
	options := ""
	if size > 0 {
		options = fmt.Sprint("size=", size)
	}
	Check(t, errors.Join(os.MkdirAll(dir, 0o755), unix.Mount("tmpfs", dir, "tmpfs", 0, options)))
	unplug = func() { _ = unix.Unmount(dir, unix.MNT_DETACH) } // it may be gone already
	t.Cleanup(unplug)
	return unplug
}

// Random returns endless incompressible bytes that depend only on seed.
func Random(seed uint64) io.Reader {
	var key [32]byte
	copy(key[:], fmt.Sprint(seed))
	return rand.NewChaCha8(key)
}

// WriteRandom makes a file of the first size bytes of Random(seed), and syncs it.
func WriteRandom(path string, seed uint64, size int64) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = io.CopyBuffer(struct{ io.Writer }{f}, io.LimitReader(Random(seed), size), make([]byte, min(size+1, 1<<20)))
	return errors.Join(err, f.Sync(), f.Close())
}

// Fill makes dir, and in it a seeded tree of that many files of up to 2 MiB,
// most of them small, with directories and links. It returns the tree.
func Fill(t testing.TB, dir string, seed uint64, files int) Tree {
	t.Helper()
	rng, content := rand.New(rand.NewPCG(seed, 0)), Random(seed)
	dirs := []string{dir}
	Check(t, os.MkdirAll(dir, 0o755))
	for i := range files {
		path := filepath.Join(dirs[rng.IntN(len(dirs))], fmt.Sprint("file ", i))
		data := make([]byte, rng.IntN(2<<rng.IntN(21)))
		_, _ = content.Read(data) // it cannot fail
		Check(t, os.WriteFile(path, data, 0o600|fs.FileMode(rng.IntN(0o200))))
		switch rng.IntN(12) {
		case 0, 1:
			dirs = append(dirs, path+".d")
			Check(t, os.Mkdir(path+".d", 0o755))
		case 2:
			Check(t, os.Symlink(filepath.Base(path), path+".symlink"))
		case 3:
			Check(t, os.Link(path, path+".link"))
		}
	}
	return Scan(t, dir)
}

// A Tree describes everything under a directory, by relative path.
type Tree map[string]string

// Scan reads a whole tree: types, modes, owners, link counts, sizes, times of
// modification and contents.
func Scan(t testing.TB, dir string) Tree {
	t.Helper()
	tree := Tree{}
	Check(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && path != dir {
			tree[path[len(dir)+1:]], err = describe(path, info)
		}
		return err
	}))
	return tree
}

func describe(path string, info fs.FileInfo) (string, error) {
	stat := info.Sys().(*syscall.Stat_t)
	text := fmt.Sprintf("%s %d:%d links %d modified %d", info.Mode(), stat.Uid, stat.Gid, stat.Nlink, info.ModTime().UnixNano())
	switch info.Mode().Type() {
	case fs.ModeSymlink:
		target, err := os.Readlink(path)
		return text + " to " + target, err
	case 0:
		f, err := os.Open(path)
		if err != nil {
			return "", err
		}
		defer f.Close()
		sum, err := Digest(f)
		return fmt.Sprintf("%s size %d digest %x", text, info.Size(), sum), err
	}
	return text, nil
}

// Digest hashes all that r yields.
func Digest(r io.Reader) (uint64, error) {
	hash := xxhash.New()
	_, err := io.Copy(hash, r)
	return hash.Sum64(), err
}

// Verify fails the test unless dir holds exactly this tree.
func (want Tree) Verify(t testing.TB, dir string) {
	t.Helper()
	got := Scan(t, dir)
	all := maps.Clone(got)
	maps.Copy(all, want)
	for _, path := range slices.Sorted(maps.Keys(all)) {
		if got[path] != want[path] {
			t.Fatalf("%q in %s:\n got %q\nwant %q", path, dir, got[path], want[path])
		}
	}
}

// Size returns the bytes in the regular files under the directories. Files may
// come and go meanwhile.
func Size(dirs ...string) (bytes int64) {
	for _, dir := range dirs {
		_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, _ error) error {
			if info != nil && info.Mode().IsRegular() {
				bytes += info.Size()
			}
			return nil
		})
	}
	return bytes
}

// ChownAll gives a tree to a user, and to the group of the same number.
func ChownAll(dir string, user int) error {
	return filepath.Walk(dir, func(path string, _ fs.FileInfo, err error) error {
		return errors.Join(err, os.Lchown(path, user, user))
	})
}
