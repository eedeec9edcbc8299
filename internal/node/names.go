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
	known     map[string]struct{} // files that we listed or made; nil if there are many
	leftovers map[string]struct{} // temporary files from a crash
	explained unix.Timespec       // the last change time that we can account for
	version   uint64              // changes with each that we cannot
}

func newNames(dir *descriptor) *names {
	return &names{
		dir: dir, ownPrefix: temporaryPrefix + rand.Text() + "-", known: map[string]struct{}{}, leftovers: map[string]struct{}{},
	}
}

func (n *names) temporary() string {
	return n.ownPrefix + strconv.FormatUint(n.temporaries.Add(1), 10)
}

// accept reads the first entries, and takes them as the directory's state.
func (n *names) accept(entries *entryReader, progress func() error) ([]string, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	changed := n.changed()
	first, err := entries.few(progress)
	if err != nil {
		return nil, err
	}
	n.explain(changed)
	n.known = nil
	if len(first) <= FewFiles {
		n.known = make(map[string]struct{}, len(first))
		for _, name := range first {
			if isListed(name) {
				n.known[name] = struct{}{}
			}
		}
	}
	return first, nil
}

// setAside returns the names without the lock and temporary files, and notes leftovers.
func (n *names) setAside(names []string) []string {
	return slices.DeleteFunc(names, func(name string) bool {
		if n.isLeftover(name) {
			n.mu.Lock()
			defer n.mu.Unlock()
			n.leftovers[name] = struct{}{}
		}
		return !isListed(name)
	})
}

func isListed(name string) bool { return !isTemporary(name) && name != LockName }

func (n *names) isLeftover(name string) bool {
	return isTemporary(name) && !strings.HasPrefix(name, n.ownPrefix)
}

// versions gives out numbers that no two attachments share.
var versions atomic.Uint64

// explain notes the directory's change time before a change of ours. It needs n.mu.
func (n *names) explain(changed unix.Timespec) {
	if changed != n.explained || changed == (unix.Timespec{}) {
		n.explained, n.version = changed, versions.Add(1)
	}
}

// currentVersion is Info.Version.
func (n *names) currentVersion() uint64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.known != nil {
		return 0
	}
	n.explain(n.changed())
	return n.version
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
	if !isTemporary(name) && n.known != nil {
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
	n.leftovers = map[string]struct{}{}
	n.mu.Unlock()
	for name := range leftovers {
		_ = n.remove(name) // one that stays does no harm
	}
	return err
}

// checkNoneVanished only notes a change to a large directory, which a listing must explain.
func (n *names) checkNoneVanished() error {
	changed := n.changed()
	if quiet := changed == n.explained && changed != (unix.Timespec{}); quiet || n.known == nil {
		n.explain(changed)
		return nil
	}
	entries, err := openEntries(n.dir)
	if err != nil {
		return err
	}
	defer entries.close()
	first, err := entries.few(func() error { return nil })
	if err != nil {
		return err
	}
	if len(first) > FewFiles {
		n.known = nil
	}
	for name := range n.known {
		if _, ok := slices.BinarySearch(first, name); !ok {
			return ErrVanishing
		}
	}
	for _, name := range first {
		if n.isLeftover(name) {
			n.leftovers[name] = struct{}{}
		}
	}
	n.explain(changed)
	return nil
}

// changed returns the directory's change time, or zero if that is unknown.
// Unlike the modification time, no copying tool can set it back. A network
// filesystem is made to ask its server.
func (n *names) changed() unix.Timespec {
	var stx unix.Statx_t
	err := restart(func() error {
		return unix.Statx(n.dir.fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_CTIME, &stx)
	})
	if err != nil {
		return unix.Timespec{}
	}
	return unix.Timespec{Sec: stx.Ctime.Sec, Nsec: int64(stx.Ctime.Nsec)}
}
