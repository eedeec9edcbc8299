package node

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/hostfs"
)

// Dir is a Node in a directory. Only Probe and Make use its path. All else goes
// through the open directory, so that no file can land in the bare mount point
// of a disk that has gone.
type Dir struct {
	path   string
	reader bool

	probing sync.Mutex // one Probe at a time, or they would lock each other out

	mu     sync.Mutex  // never held across a system call
	at     *attachment // nil while detached
	closes uint64      // keeps a slow Probe from attaching after Close
}

// NewDir returns the node at path, not yet attached.
func NewDir(path string) *Dir { return &Dir{path: path} }

// NewDirReader is NewDir for a process that may read beside a writer, and so probes with no lock.
func NewDirReader(path string) *Dir { return &Dir{path: path, reader: true} }

// Remote implements Node.
func (d *Dir) Remote() bool { return false }

// Location implements Node.
func (d *Dir) Location() string { return d.path }

// Appends implements Node.
func (d *Dir) Appends() bool { return true }

// InMemory implements Node.
func (d *Dir) InMemory() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.at != nil && d.at.inMemory
}

// Make implements Node.
func (d *Dir) Make() error {
	if err := hostfs.MakeDir(d.path); err != nil {
		return d.fail("make", "", err)
	}
	info, err := d.Probe()
	if err == nil && !info.Exists {
		return d.fail("make", "", ErrVanishing)
	}
	return err
}

// Probe implements Node.
func (d *Dir) Probe() (Info, error) {
	d.mu.Lock()
	closes := d.closes
	d.mu.Unlock()

	d.probing.Lock()
	defer d.probing.Unlock()
	info, err := d.probe(closes)
	if err != nil && !errors.Is(err, ErrLocked) && !errors.Is(err, ErrOffline) {
		err = fmt.Errorf("%w: %w", ErrOffline, err)
	}
	return info, d.fail("probe", "", err)
}

func (d *Dir) probe(closes uint64) (Info, error) {
	var st unix.Stat_t
	err := restart(func() error { return unix.Stat(d.path, &st) })
	if at := d.attached(); at != nil {
		defer at.dir.release()
		if err == nil && idOf(&st) == at.dir.id {
			at.revalidate(st.Ctim)
			return at.info()
		}
		d.detach()
	}
	at, err := attach(d.path)
	if errors.Is(err, fs.ErrNotExist) {
		return Describe(d.path)
	}
	if err != nil {
		return Info{}, err
	}
	info, err := at.info()
	if err == nil && !d.reader {
		err = at.lock()
	}
	if err == nil {
		err = d.keep(at, closes)
	}
	if err != nil {
		at.close()
	}
	return info, err
}

func (d *Dir) keep(at *attachment, closes uint64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closes != closes {
		return ErrOffline
	}
	d.at = at
	return nil
}

// attached returns the attachment with its directory retained, or nil.
func (d *Dir) attached() *attachment {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.at == nil || !d.at.dir.retain() {
		return nil
	}
	return d.at
}

func (d *Dir) detach() {
	d.mu.Lock()
	at := d.at
	d.at = nil
	d.mu.Unlock()
	if at != nil {
		at.close()
	}
}

// Close implements Node.
func (d *Dir) Close() error {
	d.mu.Lock()
	d.closes++
	d.mu.Unlock()
	d.detach()
	return nil
}

// use runs an operation on the attached directory.
func (d *Dir) use(op, name string, do func(*attachment) error) error {
	at := d.attached()
	if at == nil {
		return d.fail(op, name, ErrOffline)
	}
	defer at.dir.release()
	err := do(at)
	if err != nil && at.deleted() {
		err = ErrOffline
	}
	return d.fail(op, name, err)
}

// useFile is use for an operation on one file.
func (d *Dir) useFile(op, name string, do func(*attachment) error) error {
	if err := CheckName(name); err != nil {
		return fmt.Errorf("%s %q in %q: %w", op, name, d.path, err)
	}
	return d.use(op, name, do)
}

// fail adds the operation and the path to err, if there is one.
func (d *Dir) fail(op, name string, err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, unix.EDQUOT) {
		err = fmt.Errorf("%w (%w)", unix.ENOSPC, err)
	}
	return fmt.Errorf("%s %q: %w", op, filepath.Join(d.path, name), err)
}
