package fs

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/hostfs"
)

// ErrNotMounted means that the uppermost mount at a directory, if any, is not an lrcfs one.
var ErrNotMounted = errors.New("no lrcfs volume is mounted there")

// Mounted reports whether a volume is mounted at dir, dead or alive, and with
// which Source. It sends the mount no request, so it cannot hang on one.
func Mounted(dir string) (source string, ok bool, err error) {
	m, err := requireMount(dir)
	if errors.Is(err, ErrNotMounted) {
		return "", false, nil
	}
	source, _ = m.label()
	return source, err == nil, err
}

// MountPoints returns the directories at which a Source is mounted, dead or alive,
// the oldest mount first. Like Mounted, it cannot hang. If it finds none, and may not
// read the Source of a mount with the option syncfs, it fails.
func MountPoints(source string) (dirs []string, _ error) {
	mounts, err := mountsWhere(mountEntry.ours)
	var hidden error
	for _, m := range mounts {
		switch label, err := m.label(); {
		case label == source:
			dirs = append(dirs, m.dir)
		case errors.Is(err, os.ErrPermission):
			hidden = fmt.Errorf("cannot tell which volume is mounted at %q: %w; run the command as root", m.dir, err)
		}
	}
	if len(dirs) == 0 && hidden != nil {
		return nil, hidden
	}
	return dirs, err
}

// Unmount removes the mount at dir, which any process may be serving. It does
// not wait for that process. If the mount is in use, the error wraps EBUSY.
func Unmount(dir string) error {
	return unmount(dir, false)
}

// Detach takes the mount at dir out of sight at once. Programs that have files
// open in it are served until they close them.
func Detach(dir string) error {
	return unmount(dir, true)
}

func unmount(dir string, lazily bool) error {
	m, err := requireMount(dir)
	if err == nil {
		err = release(m.dir, lazily)
	}
	// A program that has just ended can hold the mount a moment longer.
	for wait := 5 * time.Millisecond; errors.Is(err, unix.EBUSY) && wait < 200*time.Millisecond; wait *= 2 {
		time.Sleep(wait)
		err = release(m.dir, lazily)
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("unmount %q: %w; end the programs that use it (fuser -vm lists them) and try again", dir, err)
	}
	return fmt.Errorf("unmount %q: %w", dir, err)
}

// ClearDead detaches the lrcfs mounts at dir whose server has gone. It leaves
// anything else alone.
func ClearDead(dir string) error {
	for {
		if _, ok, err := Mounted(dir); !ok {
			return err
		}
		// Unlike stat, statfs is never answered from the kernel's cache.
		err := unix.Statfs(dir, &unix.Statfs_t{})
		if !errors.Is(err, unix.ENOTCONN) && !errors.Is(err, unix.ECONNABORTED) {
			return nil
		}
		if err := Detach(dir); err != nil {
			return err
		}
	}
}

// mountEntry is a line of /proc/self/mountinfo.
type mountEntry struct {
	id, device, dir, fsType, source string
}

func (m mountEntry) ours() bool { return m.fsType == fsType || m.fsType == blockType }

// requireMount returns the uppermost mount at dir, which must be an lrcfs one.
func requireMount(dir string) (mountEntry, error) {
	dir, err := resolve(dir)
	if err != nil {
		return mountEntry{}, err
	}
	mounts, err := mountsWhere(func(m mountEntry) bool { return m.dir == dir })
	if err != nil {
		return mountEntry{}, err
	}
	if len(mounts) == 0 || !mounts[len(mounts)-1].ours() {
		return mountEntry{}, ErrNotMounted
	}
	return mounts[len(mounts)-1], nil
}

// mountsWhere returns the mounts that match, of those at one path the uppermost last.
func mountsWhere(match func(mountEntry) bool) ([]mountEntry, error) {
	table, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return nil, fmt.Errorf("list the mounts: %w", err)
	}
	var mounts []mountEntry
	for line := range strings.Lines(string(table)) {
		if m, ok := parseMountEntry(line); ok && match(m) {
			mounts = append(mounts, m)
		}
	}
	return mounts, nil
}

func parseMountEntry(line string) (mountEntry, bool) {
	before, after, _ := strings.Cut(line, " - ")
	where, what := strings.Split(before, " "), strings.Split(after, " ")
	if len(where) < 5 || len(what) < 2 {
		return mountEntry{}, false
	}
	return mountEntry{id: where[0], device: where[2], dir: unescape(where[4]), fsType: what[0], source: unescape(what[1])}, true
}

var octalEscape = regexp.MustCompile(`\\[0-3][0-7][0-7]`)

// unescape undoes the kernel's octal escapes, such as \040 for a space.
func unescape(s string) string {
	return octalEscape.ReplaceAllStringFunc(s, func(escape string) string {
		plain, _ := strconv.Unquote(`"` + escape + `"`) // Go has the same escapes
		return plain
	})
}

// resolve returns dir as the mount table would spell it.
func resolve(dir string) (string, error) {
	if dir == "" {
		return "", unix.ENOENT
	}
	resolved, err := hostfs.Follow(dir)
	if errors.Is(err, unix.ENOENT) {
		return dir, nil // not cleaned, since ".." leads nowhere from what is absent
	}
	return resolved, err
}
