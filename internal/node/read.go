package node

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"golang.org/x/sys/unix"
)

// To us a link, FIFO or device is not there, just as Scan leaves it out.
var errNotRegular = fmt.Errorf("not a regular file: %w", fs.ErrNotExist)

// ReadAt implements Node.
func (d *Dir) ReadAt(name string, p []byte, off int64) (n int, err error) {
	err = d.useFile("read", name, func(at *attachment) error {
		if at.readsDirectly(p, off) {
			filled, err := at.readDirectly(name, p, off)
			if filled {
				n = len(p)
			}
			if filled || err != nil {
				return err
			}
		}
		f, err := at.reader(name)
		if err != nil {
			return err
		}
		defer f.release()
		n, err = f.readAt(p, off)
		if n >= bulk && !at.inMemory {
			f.dropPages(off, int64(n))
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			at.reads.drop(name) // it may be the descriptor that has gone bad
		}
		return err
	})
	if err == nil && n < len(p) {
		return n, io.EOF
	}
	return n, err
}

// TryReadAt implements Node.
func (d *Dir) TryReadAt(name string, p []byte, off int64) bool {
	d.mu.Lock()
	at := d.at
	d.mu.Unlock()
	if at == nil || off < 0 || at.readsDirectly(p, off) { // to preadv2, -1 means the current position
		return false
	}
	f, _ := at.reads.get(name)
	if f == nil {
		return false
	}
	defer f.release()
	if at.inMemory {
		n, err := unix.Pread(f.fd, p, off)
		return err == nil && n == len(p)
	}
	n, err := unix.Preadv2(f.fd, [][]byte{p}, off, unix.RWF_NOWAIT)
	return err == nil && n == len(p)
}

// Uncache implements Node. A sync that fails leaves its pages in the cache,
// marked clean, where they would pass any check.
func (d *Dir) Uncache(name string) error {
	return d.useFile("uncache", name, func(at *attachment) error {
		at.reads.drop(name) // a network filesystem looks afresh only at an open
		f, _, err := at.open(name, 0)
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if err != nil {
			return err
		}
		defer f.release()
		// Dirty pages cannot be dropped. If writing them fails, the reads will show it.
		_ = f.syncData()
		return unix.Fadvise(f.fd, 0, 0, unix.FADV_DONTNEED)
	})
}

// Get implements Node.
func (d *Dir) Get(name string, limit int64) (data []byte, err error) {
	err = d.useFile("read", name, func(at *attachment) error {
		f, size, err := at.open(name, 0)
		if err != nil {
			return err
		}
		defer f.release()
		if size > limit {
			return fmt.Errorf("%w: %d bytes, where at most %d are expected", ErrTooLarge, size, limit)
		}
		f.cached = true // identities are read at every commit
		buf := make([]byte, size)
		n, err := f.readAt(buf, 0)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		data = buf[:n]
		return nil
	})
	return data, err
}

// reader returns a retained descriptor, from the cache if it is there.
func (a *attachment) reader(name string) (*descriptor, error) {
	f, ticket := a.reads.get(name)
	if f != nil {
		return f, nil
	}
	f, _, err := a.open(name, 0)
	if err != nil {
		return nil, err
	}
	// Read-ahead would fetch the very rows that a repair is designed to skip.
	_ = unix.Fadvise(f.fd, 0, 0, unix.FADV_RANDOM)
	a.reads.add(name, f, ticket)
	return f, nil
}

// open opens a regular file for reading, and returns its size.
func (a *attachment) open(name string, flags int) (*descriptor, int64, error) {
	// Look first, since merely opening a device can have effects.
	var st unix.Stat_t
	if err := a.dir.statEntry(name, &st); err != nil {
		return nil, 0, err
	}
	if !isRegular(&st) {
		return nil, 0, errNotRegular
	}
	flags |= unix.O_RDONLY | unix.O_NOFOLLOW | unix.O_NONBLOCK | unix.O_NOCTTY
	f, err := openAt(a.dir.fd, name, flags|unix.O_NOATIME, &st)
	if errors.Is(err, unix.EPERM) { // O_NOATIME is for the file's owner
		f, err = openAt(a.dir.fd, name, flags, &st)
	}
	if err != nil {
		return nil, 0, err
	}
	if !isRegular(&st) {
		f.release()
		return nil, 0, errNotRegular
	}
	return f, st.Size, nil
}
