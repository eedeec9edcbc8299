package lrcfs

import (
	"errors"
	"io"
	"io/fs"
	"path"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

// listPage is how many entries one query fetches. The volume's writers wait meanwhile.
const listPage = 256

// A file is an open file of any type. It is only a handle, so one that is not
// closed keeps nothing alive.
type file struct {
	volume *Volume
	path   string
	handle handle
	kind   fs.FileMode
	closed atomic.Bool
	window atomic.Pointer[window]

	mu      sync.Mutex
	offset  int64         // in a directory, the cookie of the last entry fetched
	fetched []fs.DirEntry // and not yet returned
}

func (f *file) checkOpen() error {
	if f.closed.Load() || f.volume.life.Err() != nil {
		return fs.ErrClosed
	}
	return nil
}

func (f *file) Close() error {
	if f.closed.Swap(true) || f.volume.life.Err() != nil {
		return pathError("close", f.path, fs.ErrClosed)
	}
	return nil
}

func (f *file) Stat() (fs.FileInfo, error) {
	if err := f.checkOpen(); err != nil {
		return nil, pathError("stat", f.path, err)
	}
	attr, err := f.volume.stat(f.handle)
	if err != nil {
		return nil, pathError("stat", f.path, err)
	}
	return &info{f.volume, f.path, attr}, nil
}

func (f *file) Read(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := f.ReadAt(p, f.offset)
	f.offset += int64(n)
	if n > 0 && errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

func (f *file) ReadAt(p []byte, off int64) (n int, err error) {
	if err := f.checkOpen(); err != nil {
		return 0, pathError("read", f.path, err)
	}
	switch {
	case off < 0:
		return 0, pathError("read", f.path, fs.ErrInvalid)
	case f.kind.IsDir():
		return 0, pathError("read", f.path, syscall.EISDIR)
	case !f.kind.IsRegular():
		return 0, io.EOF
	case f.readSmall(p, off):
		return len(p), nil
	}
	for n < len(p) {
		count := min(len(p)-n, maxRead)
		a, err := f.volume.query(query{Op: opRead, handle: f.handle, Offset: off + int64(n), Count: count})
		if err != nil {
			return n, pathError("read", f.path, err)
		}
		n += copy(p[n:], a.Data)
		if len(a.Data) < count {
			return n, io.EOF
		}
	}
	return n, nil
}

func (f *file) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	offset, err := f.locate(offset, whence)
	if err == nil && offset < 0 {
		err = fs.ErrInvalid
	}
	if err != nil {
		return 0, pathError("seek", f.path, err)
	}
	f.offset, f.fetched = offset, nil
	return offset, nil
}

// locate returns the offset that a seek leads to.
func (f *file) locate(offset int64, whence int) (int64, error) {
	if err := f.checkOpen(); err != nil {
		return 0, err
	}
	rewinding := offset == 0 && whence == io.SeekStart
	if f.kind.IsDir() && !rewinding {
		return 0, syscall.EISDIR
	}
	switch whence {
	case io.SeekStart:
		return offset, nil
	case io.SeekCurrent:
		return f.offset + offset, nil
	case io.SeekEnd:
		attr, err := f.volume.stat(f.handle)
		return attr.Size + offset, err
	case unix.SEEK_DATA:
		a, err := f.volume.query(query{Op: opSeekData, handle: f.handle, Offset: offset})
		return a.Offset, err
	case unix.SEEK_HOLE:
		a, err := f.volume.query(query{Op: opSeekHole, handle: f.handle, Offset: offset})
		return a.Offset, err
	}
	return 0, fs.ErrInvalid
}

func (f *file) ReadDir(n int) ([]fs.DirEntry, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.checkOpen(); err != nil {
		return nil, pathError("readdir", f.path, err)
	}
	var err error
	for more := true; more && err == nil && (n <= 0 || len(f.fetched) < n); {
		more, err = f.fetch()
	}
	count := len(f.fetched)
	if n > 0 {
		count = min(count, n)
	}
	entries := f.fetched[:count:count]
	f.fetched = f.fetched[count:]
	if err == nil && n > 0 && count == 0 {
		return nil, io.EOF
	}
	return entries, pathError("readdir", f.path, err)
}

// fetch takes in the next page of a listing, as much of it as can be read.
func (f *file) fetch() (more bool, err error) {
	a, err := f.volume.query(query{Op: opList, handle: f.handle, Offset: f.offset, Count: listPage})
	for i := range min(len(a.Entries), len(a.Names)) {
		e := a.Entries[i]
		e.Name, f.offset = string(a.Names[i]), int64(e.Cookie)
		if e.Name != "." && e.Name != ".." {
			f.fetched = append(f.fetched, &entry{f.volume, path.Join(f.path, e.Name), e, a.Epoch})
		}
	}
	return len(a.Entries) == listPage, err
}
