// Package hostfs holds the few operations on the host's own filesystem that
// package os lacks: resolving paths that do not exist yet, making directories
// that survive a power cut and belong to the right user, and parsing /proc.
package hostfs

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// maxLinks is the kernel's own limit on symbolic links in one path.
const maxLinks = 40

// Resolve returns path as an absolute path with its symbolic links followed,
// dangling ones too. Whatever does not exist or cannot be read is kept as it is.
// It only reads links, so it sends no request to a mount at the end of the path.
func Resolve(path string) string {
	resolved, _ := Follow(path)
	return resolved
}

// Follow is Resolve, and also returns the first obstacle on the way. The last
// element need not exist.
func Follow(path string) (resolved string, obstacle error) {
	// Not filepath.Abs, which gets ".." wrong after a link, also one in $PWD.
	if !filepath.IsAbs(path) {
		cwd, err := syscall.Getwd()
		if err != nil {
			cwd, obstacle = "/proc/self/cwd", err
		}
		path = cwd + "/" + path
	}
	resolved, rest := "/", strings.Split(path, "/")
	for links := 0; len(rest) > 0; {
		next := filepath.Join(resolved, rest[0])
		rest = rest[1:]
		target, err := os.Readlink(next)
		if err == nil && links == maxLinks {
			err = syscall.ELOOP
		}
		if err != nil {
			noLink := errors.Is(err, syscall.EINVAL)
			passable := len(rest) == 0 && !errors.Is(err, syscall.ELOOP) && !errors.Is(err, syscall.ENOTDIR)
			if obstacle == nil && !noLink && !passable {
				obstacle = err
			}
			resolved = next
			continue
		}
		links++
		if filepath.IsAbs(target) {
			resolved = "/"
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	return resolved, obstacle
}

// ResolveParent is Resolve without touching the last element, which may be a
// mount point whose server is dead or stuck.
func ResolveParent(path string) string {
	for len(path) > 1 && (strings.HasSuffix(path, "/") || strings.HasSuffix(path, "/.")) {
		path = path[:len(path)-1]
	}
	parent, last := filepath.Split(path)
	return filepath.Join(Resolve(parent), last)
}

// MakeDir durably creates a private directory and its missing parents. Each is
// handed to the owner of the directory that holds it, as by HandOver.
func MakeDir(path string) error {
	path = Resolve(path)
	info, err := os.Stat(path)
	switch {
	case err == nil && info.IsDir():
		return nil
	case err == nil:
		return &fs.PathError{Op: "mkdir", Path: path, Err: syscall.ENOTDIR}
	case !errors.Is(err, fs.ErrNotExist):
		return err
	}
	parent := filepath.Dir(path)
	if err := MakeDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	HandOver(path)
	return errors.Join(SyncDir(path), SyncDir(parent))
}

// HandOver gives what root has just made to the owner of the directory that
// holds it, so that one command under sudo does not lock that user out. It does
// its best: some filesystems have no owners.
func HandOver(path string) {
	if os.Geteuid() != 0 {
		return
	}
	var parent syscall.Stat_t
	if syscall.Stat(filepath.Dir(path), &parent) == nil && parent.Uid != 0 {
		_ = os.Lchown(path, int(parent.Uid), int(parent.Gid))
	}
}

// WriteFile makes or replaces a private file, atomically and durably, and hands it over.
func WriteFile(path string, data []byte) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".lrcfs-tmp-")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	HandOver(f.Name())
	_, err = f.Write(data)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// SyncDir makes the entries of a directory durable.
func SyncDir(path string) error {
	dir, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// StatusField returns the first value on a line of /proc/PID/status, or "" if there is no such line.
func StatusField(status, key string) string {
	_, rest, _ := strings.Cut("\n"+status+"\n", "\n"+key+":\t")
	return rest[:max(strings.IndexAny(rest, "\t\n"), 0)]
}
