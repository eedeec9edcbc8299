package node

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const temporaryPrefix = ".lrcfs-tmp-"

func isTemporary(name string) bool { return strings.HasPrefix(name, temporaryPrefix) }

// names makes all our changes to a directory's entries, and so can tell them
// from other people's. That lets a user's rm -rf finish: it would fail with
// "directory not empty" if we kept adding files behind it.
type names struct {
	dir         *descriptor
	ownPrefix   string // starts the names of this attachment's temporary files
	temporaries atomic.Uint64

	mu        sync.Mutex          // never held across a write or sync; reads do not take it
	known     map[string]struct{} // files that we listed or made
	leftovers []string            // temporary files from a crash
	explained unix.Timespec       // the last change time that we can account for
}

func newNames(dir *descriptor) *names {
	return &names{dir: dir, ownPrefix: temporaryPrefix + rand.Text() + "-", known: map[string]struct{}{}}
}

func (n *names) temporary() string {
	return n.ownPrefix + strconv.FormatUint(n.temporaries.Add(1), 10)
}

// list returns the regular files, and accepts them as the directory's state.
func (n *names) list() ([]File, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	changed := n.changed()
	entries, err := n.read()
	if err != nil {
		return nil, err
	}
	files := make([]File, 0, len(entries))
	known := make(map[string]struct{}, len(entries))
	for _, name := range entries {
		size, err := n.dir.fileSize(name)
		switch {
		case HostFault(err):
			return nil, err
		case !errors.Is(err, fs.ErrNotExist):
			files = append(files, File{name, size, err})
			known[name] = struct{}{}
		}
	}
	n.known, n.explained = known, changed
	return files, nil
}

func (n *names) create(name string) (f *descriptor, err error) {
	err = n.add(name, func() (err error) {
		var st unix.Stat_t
		f, err = openAt(n.dir.fd, name, unix.O_WRONLY|unix.O_APPEND|unix.O_CREAT|unix.O_EXCL|unix.O_NOFOLLOW, &st)
		return err
	})
	return f, err
}

func (n *names) rename(temporary, name string) error {
	err := n.add(name, func() error {
		return restart(func() error { return unix.Renameat(n.dir.fd, temporary, n.dir.fd, name) })
	})
	if errors.Is(err, fs.ErrNotExist) {
		return ErrVanishing
	}
	return err
}

// add lets link make an entry, unless files are vanishing.
func (n *names) add(name string, link func() error) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if err := n.checkNoneVanished(); err != nil {
		return err
	}
	if err := link(); err != nil {
		return err
	}
	if !isTemporary(name) {
		n.known[name] = struct{}{}
	}
	n.explained = n.changed()
	return nil
}

func (n *names) remove(name string) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	quiet := n.changed() == n.explained
	if err := n.dir.unlink(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	delete(n.known, name)
	if quiet {
		n.explained = n.changed()
	}
	return nil
}

// sweep removes the temporary files that a crash left.
func (n *names) sweep() error {
	n.mu.Lock()
	err := n.checkNoneVanished()
	leftovers := n.leftovers
	n.leftovers = nil
	n.mu.Unlock()
	for _, name := range leftovers {
		_ = n.remove(name) // one that stays does no harm
	}
	return err
}

func (n *names) checkNoneVanished() error {
	changed := n.changed()
	if changed == n.explained && changed != (unix.Timespec{}) {
		return nil
	}
	entries, err := n.read()
	if err != nil {
		return err
	}
	for name := range n.known {
		if _, ok := slices.BinarySearch(entries, name); !ok {
			return ErrVanishing
		}
	}
	n.explained = changed
	return nil
}

// changed returns the directory's change time, or zero if that is unknown.
// Unlike the modification time, no copying tool can set it back.
func (n *names) changed() unix.Timespec {
	var st unix.Stat_t
	if n.dir.stat(&st) != nil {
		return unix.Timespec{}
	}
	return st.Ctim
}

// read returns the sorted entries without the lock and temporary files, and
// notes leftovers.
func (n *names) read() ([]string, error) {
	// A descriptor of its own has its own position.
	var st unix.Stat_t
	dir, err := openAt(n.dir.fd, ".", unix.O_RDONLY|unix.O_DIRECTORY, &st)
	if err != nil {
		return nil, err
	}
	defer dir.release()
	var entries []string
	buf := make([]byte, 32<<10)
	for {
		var size int
		err := restart(func() (err error) {
			size, err = unix.ReadDirent(dir.fd, buf)
			return err
		})
		if err != nil {
			return nil, err
		}
		if size == 0 {
			break
		}
		_, _, entries = unix.ParseDirent(buf[:size], -1, entries)
	}
	n.leftovers = nil
	for _, name := range entries {
		if isTemporary(name) && !strings.HasPrefix(name, n.ownPrefix) {
			n.leftovers = append(n.leftovers, name)
		}
	}
	entries = slices.DeleteFunc(entries, func(name string) bool { return isTemporary(name) || name == LockName })
	slices.Sort(entries)
	return entries, nil
}
