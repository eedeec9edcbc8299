package node_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

func want(t testing.TB, err, target error) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Fatalf("got error %v, want %v", err, target)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	want(t, err, nil)
}

// openUnder counts this process's descriptors on dir and what it holds.
func openUnder(t testing.TB, dir string) (n int) {
	links, err := filepath.Glob("/proc/self/fd/*")
	must(t, err)
	for _, link := range links {
		if target, _ := os.Readlink(link); strings.HasPrefix(target, dir) {
			n++
		}
	}
	return n
}

// newDir returns a node that is not yet made, and checks that it leaks nothing.
func newDir(t testing.TB) *node.Dir {
	d := node.NewDir(filepath.Join(t.TempDir(), "nodes", "0"))
	t.Cleanup(func() {
		must(t, d.Close())
		if n := openUnder(t, d.Location()); n != 0 {
			t.Errorf("%d descriptors leaked", n)
		}
	})
	return d
}

// madeDir returns a node with files that hold their own names.
func madeDir(t testing.TB, names ...string) *node.Dir {
	d := newDir(t)
	must(t, d.Make())
	for _, name := range names {
		must(t, d.Put(name, []byte(name)))
	}
	return d
}

func in(d *node.Dir, name string) string { return filepath.Join(d.Location(), name) }

func probe(t testing.TB, d *node.Dir) node.Info {
	t.Helper()
	info, err := d.Probe()
	must(t, err)
	return info
}

func firstByte(d *node.Dir, name string) (string, error) {
	p := make([]byte, 1)
	_, err := d.ReadAt(name, p, 0)
	return string(p), err
}

func create(t testing.TB, d *node.Dir, name string) node.Writer {
	t.Helper()
	w, err := d.Create(name)
	must(t, err)
	t.Cleanup(func() { w.Close() })
	return w
}

func wantEntries(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	var got []string
	for _, e := range entries {
		got = append(got, e.Name())
	}
	if !slices.Equal(got, want) {
		t.Fatalf("%s holds %q, want %q", dir, got, want)
	}
}

// nextTick lets the clock of a kernel with coarse time stamps move on.
func nextTick() { time.Sleep(20 * time.Millisecond) }

func TestContract(t *testing.T) {
	nodetest.Contract(t, func(t *testing.T) node.Node { return newDir(t) })
}

func TestProbeTellsDeletedFromAnotherFilesystem(t *testing.T) {
	d := newDir(t)
	absent := probe(t, d)
	_, err := os.Stat(filepath.Dir(d.Location()))
	want(t, err, fs.ErrNotExist)
	want(t, d.Put("a", nil), node.ErrOffline)

	must(t, d.Make())
	made := probe(t, d)
	if absent.Exists || !made.Exists || absent.Filesystem != made.Filesystem || absent.Device != made.Device {
		t.Errorf("absent: %+v, made: %+v", absent, made)
	}
	if other := probe(t, node.NewDir("/proc/absent/0")); other.Exists || other.Filesystem == made.Filesystem {
		t.Errorf("on another filesystem: %+v, here: %+v", other, made)
	}
}

func TestDeletedDirectoryIsNeverEmpty(t *testing.T) {
	d := madeDir(t, "a")
	w := create(t, d, "b")
	must(t, os.RemoveAll(d.Location()))
	_, err := node.List(d)
	want(t, err, node.ErrOffline)
	_, err = firstByte(d, "a")
	want(t, err, node.ErrOffline)
	want(t, d.Put("c", nil), node.ErrOffline)
	want(t, w.Sync(), fs.ErrNotExist)
	if probe(t, d).Exists {
		t.Error("the directory still exists")
	}
	must(t, d.Make())
	must(t, d.Put("c", nil))
}

func TestFileInPlaceOfDirectory(t *testing.T) {
	d := node.NewDir(filepath.Join(t.TempDir(), "file"))
	must(t, os.WriteFile(d.Location(), nil, 0o600))
	_, err := d.Probe()
	want(t, err, node.ErrOffline)
	want(t, err, syscall.ENOTDIR)
	want(t, d.Make(), syscall.ENOTDIR)
}

func TestOnlyProbeFollowsThePath(t *testing.T) {
	d := madeDir(t, "a")
	w := create(t, d, "log")
	_, err := firstByte(d, "a")
	must(t, err)
	must(t, os.Rename(d.Location(), d.Location()+".away"))
	must(t, os.Mkdir(d.Location(), 0o700))
	must(t, d.Put("b", nil))
	wantEntries(t, d.Location())

	probe(t, d)
	_, err = firstByte(d, "a")
	want(t, err, fs.ErrNotExist)
	want(t, w.Sync(), node.ErrOffline)
}

func TestOneWriter(t *testing.T) {
	d := madeDir(t)
	w := create(t, d, "a")
	second := node.NewDir(d.Location())
	defer second.Close()
	_, err := second.Probe()
	want(t, err, node.ErrLocked)
	want(t, second.Put("b", nil), node.ErrOffline)

	must(t, d.Close())
	probe(t, second)
	want(t, w.Write([]byte("x")), node.ErrOffline)
}

func TestOtherKindsOfFileAreLeftAlone(t *testing.T) {
	d := madeDir(t, "a")
	must(t, syscall.Mkfifo(in(d, "fifo"), 0o600))
	must(t, os.Symlink("a", in(d, "link")))
	must(t, os.Mkdir(in(d, "lost+found"), 0o700))
	if files, err := node.List(d); err != nil || !slices.Equal(files, []node.File{{Name: "a", Size: 1}}) {
		t.Errorf("listed %v, %v", files, err)
	}
	for _, name := range []string{"fifo", "link", "lost+found"} {
		_, err := firstByte(d, name)
		want(t, err, fs.ErrNotExist)
		_, err = d.Get(name, 10)
		want(t, err, fs.ErrNotExist)
		_, err = d.Create(name)
		want(t, err, fs.ErrExist)
	}
}

func TestChangesBehindOurBackAreNoticed(t *testing.T) {
	for name, look := range map[string]func(*node.Dir) error{
		"Probe": func(d *node.Dir) error { _, err := d.Probe(); return err },
		"List":  func(d *node.Dir) error { _, err := node.List(d); return err },
	} {
		t.Run(name, func(t *testing.T) {
			d := madeDir(t, "a", "b")
			for _, name := range []string{"a", "b"} {
				_, err := firstByte(d, name)
				must(t, err)
			}
			must(t, look(d))
			must(t, os.Rename(in(d, "a"), in(d, "b")))
			must(t, look(d))
			_, err := firstByte(d, "a")
			want(t, err, fs.ErrNotExist)
			if got, err := firstByte(d, "b"); err != nil || got != "a" {
				t.Errorf("the replaced file reads %q, %v", got, err)
			}
		})
	}
}

func TestCacheIsBounded(t *testing.T) {
	var usual syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &usual))
	defer func() { must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &usual)) }()
	for limit, kept := range map[uint64][2]int{200: {100, 16}, 4096: {1024, 1024}} {
		must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: limit, Max: usual.Max}))
		nodes := []*node.Dir{madeDir(t), madeDir(t)}
		for k, d := range nodes {
			for i := range kept[k] + 20 {
				must(t, os.WriteFile(in(d, fmt.Sprint(i)), []byte("x"), 0o600))
				_, err := firstByte(d, fmt.Sprint(i))
				must(t, err)
			}
			if n := openUnder(t, d.Location()); n != kept[k]+1 {
				t.Errorf("under a limit of %d, node %d has %d descriptors open, want %d and the directory", limit, k, n, kept[k])
			}
		}
		must(t, errors.Join(nodes[0].Close(), nodes[1].Close()))
	}
}

func TestNoFileIsMadeWhileOthersVanish(t *testing.T) {
	d := madeDir(t, "a", "b", "c")
	nextTick()
	must(t, os.WriteFile(in(d, ".DS_Store"), nil, 0o600))
	must(t, d.Put("c", nil))
	nextTick()
	must(t, os.Remove(in(d, "a")))
	must(t, d.Remove("b")) // our own change must not hide the other one
	_, err := d.Create("d")
	want(t, err, node.ErrVanishing)
	want(t, d.Put("d", nil), node.ErrVanishing)
	wantEntries(t, d.Location(), ".DS_Store", "c", node.LockName)

	_, err = node.List(d)
	must(t, err)
	must(t, d.Put("d", nil))
}

func TestPutLeavesNoTemporaryFile(t *testing.T) {
	d := madeDir(t)
	must(t, os.WriteFile(in(d, ".lrcfs-tmp-crashed-1"), nil, 0o600))
	must(t, os.Mkdir(in(d, "dir"), 0o700))
	if files, err := node.List(d); err != nil || len(files) != 0 {
		t.Errorf("listed %v, %v", files, err)
	}
	want(t, d.Put("dir", nil), syscall.EISDIR)
	wantEntries(t, d.Location(), "dir", node.LockName)
}

func TestSyncNoticesTruncation(t *testing.T) {
	d := madeDir(t)
	w := create(t, d, "a")
	must(t, w.Write([]byte("12345")))
	must(t, os.Truncate(in(d, "a"), 2))
	must(t, w.Write([]byte("6789")))
	if w.Sync() == nil {
		t.Error("synced a file that has lost bytes")
	}
}

func TestFailedWriteAppendsNothing(t *testing.T) {
	d := madeDir(t)
	w := create(t, d, "a")
	must(t, w.Write([]byte("head")))

	var limit syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit))
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 1 << 20, Max: limit.Max}))
	err := w.Write(make([]byte, 2<<20))
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit))
	want(t, err, syscall.EFBIG)

	must(t, errors.Join(w.Write([]byte("tail")), w.Sync()))
	if data, err := d.Get("a", 100); err != nil || string(data) != "headtail" {
		t.Errorf("the file holds %q, %v", data, err)
	}
}

func TestFilesArePrivateToTheDirectorysOwner(t *testing.T) {
	d := newDir(t)
	owner := os.Geteuid()
	if owner == 0 {
		owner = 12345
		must(t, os.Chown(filepath.Join(d.Location(), "../.."), owner, owner))
	}
	must(t, d.Make())
	must(t, d.Put("put", nil))
	create(t, d, "created")
	for name, mode := range map[string]uint32{"..": 0o700, ".": 0o700, "put": 0o600, "created": 0o600} {
		var st syscall.Stat_t
		must(t, syscall.Stat(in(d, name), &st))
		if int(st.Uid) != owner || st.Mode&0o777 != mode {
			t.Errorf("%s has owner %d and mode %o, want %d and %o", name, st.Uid, st.Mode&0o777, owner, mode)
		}
	}
}

func BenchmarkTryReadAt(b *testing.B) {
	d := madeDir(b)
	p := make([]byte, 6<<10)
	must(b, d.Put("a", p))
	_, err := firstByte(d, "a")
	must(b, err)
	for b.Loop() {
		if !d.TryReadAt("a", p, 0) {
			b.Fatal("a cached file made us wait")
		}
	}
}

func BenchmarkProbe(b *testing.B) {
	d := madeDir(b, "a")
	for b.Loop() {
		probe(b, d)
	}
}
