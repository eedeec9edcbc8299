package posix

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

var (
	seeds     = flag.Uint64("seeds", 2, "how many seeds the differential test runs")
	firstSeed = flag.Uint64("first-seed", 1, "the first of them")
	steps     = flag.Int("steps", 1500, "operations for each seed")
)

// TestAgainstAPlainDirectory applies the same random operations to the mount
// and to a directory of the local filesystem.
func TestAgainstAPlainDirectory(t *testing.T) {
	t.Parallel()
	harness.InEachFormat(t, harness.Options{}, testAgainstAPlainDirectory)
}

func testAgainstAPlainDirectory(t *testing.T, o harness.Options) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			d := newDuel(t, o, seed)
			for step := range *steps {
				d.apply(d.pick())
				if step%150 == 149 {
					d.disturb()
				}
			}
			d.unmount()
			check(t, os.RemoveAll(d.v.Index))
			d.mount()
			d.v.AwaitHealth()
			d.v.CleanScrub()
			if d.succeeded < *steps/3 {
				t.Errorf("only %d operations succeeded, so little was tested", d.succeeded)
			}
		})
	}
}

// A side is one of the two trees, and the files that are open in it.
type side struct {
	root, snapshots string
	plain           bool
	files           [6]int // -1 if closed
}

func (s *side) path(name string) string { return s.root + "/" + name }

func (s *side) close(slot int) {
	if s.files[slot] >= 0 {
		_ = unix.Close(s.files[slot]) // it has nothing to flush
	}
	s.files[slot] = -1
}

func (s *side) closeAll() {
	for slot := range s.files {
		s.close(slot)
	}
}

// A duel keeps a mount and a plain directory in step.
type duel struct {
	*rand.Rand
	t *testing.T
	v *harness.Volume

	plain, mounted side
	noise          []byte
	paths, dirs    []string // in the plain directory
	snapshots      []string
	disturbances   []func()
	history        []string
	succeeded      int
}

func newDuel(t *testing.T, o harness.Options, seed uint64) *duel {
	o.Plain = o.Plain || seed > 1
	v := harness.Prepare(t, o)
	harness.Tmpfs(t, v.Path("nodes"), 0)
	v.Init()
	closed := [6]int{-1, -1, -1, -1, -1, -1}
	d := &duel{
		Rand: rand.New(rand.NewPCG(seed, 0)), t: t, v: v, noise: randomBytes(seed, 4*mib),
		plain:   side{root: v.Path("plain"), snapshots: v.Path("copies"), plain: true, files: closed},
		mounted: side{root: v.Mnt, snapshots: v.At(".snapshots"), files: closed},
	}
	check(t, errors.Join(os.Mkdir(d.plain.root, 0o755), os.Mkdir(d.plain.snapshots, 0o755)))
	d.mount()
	check(t, errors.Join(os.Chmod(d.plain.root, 0o777), os.Chmod(v.Mnt, 0o777)))
	d.list()
	return d
}

func (d *duel) fail(format string, args ...any) {
	d.t.Helper()
	d.t.Fatalf("%s\nafter:\n%s", fmt.Sprintf(format, args...), strings.Join(d.history[max(len(d.history)-12, 0):], "\n"))
}

func (d *duel) apply(o operation) {
	user := 0
	if d.IntN(4) == 0 {
		user = harness.Nobody
	}
	want, got := o.outcome(&d.plain, user), o.outcome(&d.mounted, user)
	d.history = append(d.history, fmt.Sprintf("%d: user %d: %.100q: %.100q", len(d.history), user, o.name, want))
	if got != want {
		d.fail("%q:\n got %s\nwant %s", o.name, got, want)
	}
	if strings.HasPrefix(want, "ok") {
		d.succeeded++
		if o.renames {
			d.list()
		}
	}
}

// A thread that changes its user loses the signal that ends it with its parent,
// so the first thread is kept out of the tests.
func init() { runtime.LockOSThread() }

// outcome runs an operation with a user's rights to files.
func (o operation) outcome(s *side, user int) string {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	// The raw calls change only this thread.
	become := func(call uintptr, id int) {
		if _, _, errno := unix.RawSyscall(call, ^uintptr(0), uintptr(id), ^uintptr(0)); errno != 0 {
			panic(errno)
		}
	}
	become(unix.SYS_SETRESGID, user)
	defer become(unix.SYS_SETRESGID, 0)
	become(unix.SYS_SETRESUID, user)
	defer become(unix.SYS_SETRESUID, 0)
	result, err := o.run(s)
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return unix.ErrnoName(errno)
	} else if err != nil {
		return err.Error()
	}
	return "ok " + result
}

func (d *duel) list() {
	d.paths, d.dirs = nil, nil
	check(d.t, filepath.WalkDir(d.plain.root, func(path string, e fs.DirEntry, err error) error {
		path = filepath.Clean("." + path[len(d.plain.root):])
		if err == nil && e.IsDir() {
			d.dirs = append(d.dirs, path)
		}
		if path != "." {
			d.paths = append(d.paths, path)
		}
		return err
	}))
}

// disturb does something that must change no file. Each kind has its turn.
func (d *duel) disturb() {
	if len(d.disturbances) == 0 {
		d.disturbances = []func(){
			d.remount, d.rebuildIndex, d.crash, d.compact, d.compact,
			d.loseNodes, d.loseNodeInUse, d.takeSnapshot, d.takeSnapshot, d.deleteSnapshot,
		}
		d.Shuffle(len(d.disturbances), func(i, j int) {
			d.disturbances[i], d.disturbances[j] = d.disturbances[j], d.disturbances[i]
		})
	}
	d.disturbances[0]()
	d.disturbances = d.disturbances[1:]
}

func (d *duel) note(format string, args ...any) {
	d.history = append(d.history, "== "+fmt.Sprintf(format, args...))
}

func (d *duel) mount() {
	d.v.Mount("-o", "allow_other")
	d.t.Cleanup(func() { d.plain.closeAll(); d.mounted.closeAll() })
	d.compare()
}

func (d *duel) unmount() {
	d.plain.closeAll()
	d.mounted.closeAll()
	d.v.Unmount()
}

func (d *duel) remount() {
	d.note("remount")
	d.unmount()
	d.mount()
}

func (d *duel) rebuildIndex() {
	d.note("remount without the index")
	d.unmount()
	check(d.t, os.RemoveAll(d.v.Index))
	d.mount()
}

func (d *duel) crash() {
	d.note("sync and kill")
	check(d.t, syncPath(d.v.Mnt))
	d.v.Kill()
	d.plain.closeAll()
	d.mounted.closeAll()
	d.mount()
}

func (d *duel) compact() {
	d.note("compact")
	d.v.Must("compact", d.v.Config)
	d.compare()
}

func (d *duel) loseNodes() {
	lost := d.Perm(10)[:3]
	d.note("remount without nodes %v", lost)
	d.v.AwaitHealth()
	d.unmount()
	d.v.DeleteNodes(lost...)
	d.mount()
}

func (d *duel) loseNodeInUse() {
	lost := d.IntN(10)
	d.note("lose node %d", lost)
	d.v.AwaitHealth()
	d.v.DeleteNodes(lost)
	d.compare()
}

func (d *duel) takeSnapshot() {
	name := fmt.Sprint("s", len(d.history))
	d.note("snapshot %s", name)
	d.v.Must("snapshot", "create", d.v.Config, name)
	d.v.Sh("cp -a --preserve=xattr plain copies/" + name)
	d.snapshots = append(d.snapshots, name)
	d.compare()
}

func (d *duel) deleteSnapshot() {
	if len(d.snapshots) == 0 {
		return
	}
	i := d.IntN(len(d.snapshots))
	d.note("delete snapshot %s", d.snapshots[i])
	d.v.Must("snapshot", "delete", d.v.Config, d.snapshots[i])
	check(d.t, os.RemoveAll(filepath.Join(d.plain.snapshots, d.snapshots[i])))
	d.snapshots = slices.Delete(d.snapshots, i, i+1)
	d.compare()
}

// compare checks the trees, and each snapshot against its copy.
func (d *duel) compare() {
	d.t.Helper()
	for _, roots := range [][2]string{{d.plain.root, d.mounted.root}, {d.plain.snapshots, d.mounted.snapshots}} {
		want, got := d.describeTree(roots[0]), d.describeTree(roots[1])
		all := maps.Clone(want)
		maps.Copy(all, got)
		for _, path := range slices.Sorted(maps.Keys(all)) {
			if got[path] != want[path] {
				d.fail("%q in %s:\n got %s\nwant %s", path, roots[1], got[path], want[path])
			}
		}
	}
}

func (d *duel) describeTree(root string) map[string]string {
	tree, firstName := map[string]string{}, map[uint64]string{}
	err := filepath.WalkDir(root, func(path string, e fs.DirEntry, err error) error {
		if err != nil || path == root {
			return err
		}
		name, st := path[len(root):], stat(d.t, path)
		if firstName[st.Ino] == "" {
			firstName[st.Ino] = name
		}
		attrs, err := describeXattrs(path)
		content, contentErr := describeContent(path, e.Type())
		tree[name] = fmt.Sprintln(describeStat(&st), "inode of", firstName[st.Ino], attrs, content)
		return errors.Join(err, contentErr)
	})
	if err != nil {
		d.fail("%v", err)
	}
	return tree
}

// setByHand is later than any time that the test sets, and earlier than now.
var setByHand = time.Date(2010, 1, 1, 0, 0, 0, 0, time.UTC).Unix()

// describeStat leaves out what filesystems are free to differ in.
func describeStat(st *unix.Stat_t) string {
	text := fmt.Sprintf("mode %o owner %d:%d", st.Mode, st.Uid, st.Gid)
	if st.Mode&unix.S_IFMT != unix.S_IFDIR {
		text += fmt.Sprintf(" links %d size %d", st.Nlink, st.Size)
	}
	if st.Mtim.Sec < setByHand {
		text += fmt.Sprint(" modified ", st.Mtim)
	}
	return text
}

func describeContent(path string, kind fs.FileMode) (string, error) {
	if kind == fs.ModeSymlink {
		return os.Readlink(path)
	}
	if !kind.IsRegular() {
		return "", nil
	}
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	return describeData(int(f.Fd()))
}

func describeXattrs(path string) (string, error) {
	buf := make([]byte, 4*kib)
	n, err := unix.Llistxattr(path, buf)
	if err != nil {
		return "", err
	}
	var attrs []string
	for name := range strings.SplitSeq(string(buf[:n]), "\x00") {
		if name == "" || strings.HasPrefix(name, "security.") { // labels are the host's
			continue
		}
		if n, err = unix.Lgetxattr(path, name, buf); err != nil {
			return "", err
		}
		attrs = append(attrs, fmt.Sprintf("%s=%x", name, buf[:n]))
	}
	slices.Sort(attrs)
	return fmt.Sprint(attrs), nil
}
