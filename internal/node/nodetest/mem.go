// Package nodetest has a node in memory that can fail, hang, fill up and lose
// power, and the tests that every kind of node must pass.
package nodetest

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math"
	"slices"
	"sync"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/node"
)

// Mem is a node.Node in memory that knows which of its bytes and names are durable.
type Mem struct {
	location string

	mu   sync.Mutex
	hook func(Op) error
	settings
	contents
}

type settings struct {
	offline    bool
	appends    bool
	capacity   int64 // 0 is unlimited
	taken      int64
	filesystem uint64
}

type contents struct {
	exists bool
	files  map[string]*file
	// former has what each name held when the directory was last synced, if that
	// has changed since. Nil stands for no file.
	former map[string]*file
}

// A file's bytes are only ever appended to, so that copies can share them.
type file struct {
	data   []byte
	synced int
	disk   []byte // if a sync has failed: what the disk holds, while reads show data
	bad    [2]int // reads that touch this range fail
	broken bool   // it can be neither examined nor read
}

// uncache makes reads show what the disk holds.
func (f *file) uncache() {
	if f.disk != nil {
		f.data, f.synced, f.disk = f.disk, len(f.disk), nil
	}
}

func (f *file) fails(off int64, n int) bool {
	return f.broken || off < int64(f.bad[1]) && off+int64(n) > int64(f.bad[0])
}

func durableFile(data []byte) *file { return &file{data: slices.Clip(data), synced: len(data)} }

func emptyContents(exists bool) contents {
	return contents{exists: exists, files: map[string]*file{}, former: map[string]*file{}}
}

// NewMem returns a node that exists and is empty.
func NewMem(location string) *Mem {
	return &Mem{location: location, settings: settings{appends: true, filesystem: 1}, contents: emptyContents(true)}
}

// run calls the hook and then, if the node can be reached, do under the lock.
func (m *Mem) run(kind OpKind, name string, do func() error) error {
	m.mu.Lock()
	hook := m.hook
	m.mu.Unlock()
	if hook != nil {
		if err := hook(Op{kind, name}); err != nil {
			return m.fail(kind, name, err)
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.offline || !m.exists && kind != OpProbe && kind != OpMake {
		return m.fail(kind, name, node.ErrOffline)
	}
	return m.fail(kind, name, do())
}

// runFile is run for a call that names a file.
func (m *Mem) runFile(kind OpKind, name string, do func() error) error {
	if err := node.CheckName(name); err != nil {
		return m.fail(kind, name, err)
	}
	return m.run(kind, name, do)
}

func (m *Mem) fail(kind OpKind, name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %q: %w", kind, m.location+"/"+name, err)
}

// link points name at f, or at nothing, in a way that a power cut may undo.
func (m *Mem) link(name string, f *file) {
	if _, changed := m.former[name]; !changed {
		m.former[name] = m.files[name]
	}
	if f == nil {
		delete(m.files, name)
	} else {
		m.files[name] = f
	}
}

func (m *Mem) free() int64 {
	if m.capacity == 0 {
		return node.Unlimited
	}
	free := m.capacity - m.taken
	for _, f := range m.files {
		free -= int64(len(f.data))
	}
	return max(free, 0)
}

// store makes a whole file durable at once, and with it all the names.
func (m *Mem) store(name string, data []byte) error {
	if int64(len(data)) > m.free() {
		return syscall.ENOSPC
	}
	m.files[name] = durableFile(data)
	clear(m.former)
	return nil
}

// Location implements node.Node.
func (m *Mem) Location() string { return m.location }

// Probe implements node.Node.
func (m *Mem) Probe() (info node.Info, err error) {
	err = m.run(OpProbe, "", func() error {
		info = node.Info{Exists: m.exists, Filesystem: m.filesystem, Free: m.free(), Total: m.capacity}
		return nil
	})
	return info, err
}

// Make implements node.Node.
func (m *Mem) Make() error {
	return m.run(OpMake, "", func() error {
		m.exists = true
		return nil
	})
}

// Scan implements node.Node.
func (m *Mem) Scan(scope node.Scope, visit func([]node.File) error) error {
	var files []node.File
	part := scope.From
	if scope.AtMost > 0 {
		part = "few"
	}
	err := m.run(OpList, part, func() error {
		for _, name := range slices.Sorted(maps.Keys(m.files)) {
			if name < scope.From {
				continue
			}
			entry := node.File{Name: name, Size: int64(len(m.files[name].data))}
			if m.files[name].broken {
				entry = node.File{Name: name, Err: syscall.EIO}
			}
			files = append(files, entry)
		}
		if scope.Exceeded(len(files)) {
			return node.ErrTooMany
		}
		return nil
	})
	if err != nil {
		return err
	}
	return visit(files)
}

// Uncache implements node.Node.
func (m *Mem) Uncache(name string) error {
	m.locked(func() {
		if f := m.files[name]; f != nil {
			f.uncache()
		}
	})
	return nil
}

// CheckWrite implements node.Node.
func (m *Mem) CheckWrite() error {
	return m.run(OpCheckWrite, "", func() error {
		if m.free() == 0 {
			return syscall.ENOSPC
		}
		return nil
	})
}

// read returns all the bytes of a file, if those in a range can be read. The
// caller must not change them.
func (m *Mem) read(name string, off int64, n int) (data []byte, err error) {
	err = m.runFile(OpRead, name, func() error {
		f := m.files[name]
		if f == nil {
			return fs.ErrNotExist
		}
		if f.fails(off, n) {
			return syscall.EIO
		}
		data = f.data
		return nil
	})
	return data, err
}

// ReadAt implements node.Node.
func (m *Mem) ReadAt(name string, p []byte, off int64) (int, error) {
	data, err := m.read(name, off, len(p))
	if err != nil {
		return 0, err
	}
	if off < 0 {
		return 0, m.fail(OpRead, name, fs.ErrInvalid)
	}
	n := copy(p, data[min(off, int64(len(data))):])
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// TryReadAt implements node.Node. It fails while a hook is set, so that the
// hook sees every read.
func (m *Mem) TryReadAt(name string, p []byte, off int64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := m.files[name]
	if m.hook != nil || m.offline || f == nil || off < 0 || off > int64(len(f.data)-len(p)) || f.fails(off, len(p)) {
		return false
	}
	copy(p, f.data[off:])
	return true
}

// Get implements node.Node.
func (m *Mem) Get(name string, limit int64) ([]byte, error) {
	data, err := m.read(name, 0, math.MaxInt32)
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, m.fail(OpRead, name, node.ErrTooLarge)
	}
	return append([]byte{}, data...), nil
}

// Create implements node.Node.
func (m *Mem) Create(name string) (w node.Writer, err error) {
	err = m.runFile(OpCreate, name, func() error {
		if m.files[name] != nil {
			return fs.ErrExist
		}
		f := new(file)
		if m.appends {
			m.link(name, f)
		}
		w = &writer{node: m, name: name, file: f, object: !m.appends}
		return nil
	})
	return w, err
}

// Replace implements node.Node.
func (m *Mem) Replace(name string) (w node.Writer, err error) {
	err = m.runFile(OpCreate, name, func() error {
		w = &writer{node: m, name: name, file: new(file), object: true, replaces: true}
		return nil
	})
	return w, err
}

// Put implements node.Node.
func (m *Mem) Put(name string, data []byte) error {
	return m.runFile(OpPut, name, func() error { return m.store(name, bytes.Clone(data)) })
}

// Remove implements node.Node.
func (m *Mem) Remove(name string) error {
	return m.runFile(OpRemove, name, func() error {
		m.link(name, nil)
		return nil
	})
}

// Appends implements node.Node.
func (m *Mem) Appends() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.appends
}

// Remote implements node.Node.
func (m *Mem) Remote() bool { return false }

// InMemory implements node.Node. It is false, since a Mem plays a disk, and can hang.
func (m *Mem) InMemory() bool { return false }

// Close implements node.Node, and leaves the node as it is.
func (m *Mem) Close() error { return nil }
