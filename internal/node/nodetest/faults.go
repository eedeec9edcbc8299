package nodetest

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"
)

func (m *Mem) locked(do func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	do()
}

// SetHook has hook called before every operation, outside any lock. It may
// delay the call, or fail it with an error, in which case the call has no
// effect, but for one case: a sync that fails with EIO loses its bytes, as on
// Linux, and reads go on showing them until Uncache. Nil removes the hook.
func (m *Mem) SetHook(hook func(Op) error) { m.locked(func() { m.hook = hook }) }

// SetOffline makes every call fail with node.ErrOffline, or work again.
func (m *Mem) SetOffline(offline bool) { m.locked(func() { m.offline = offline }) }

// SetCapacity limits the bytes that the files may hold. Zero is no limit.
func (m *Mem) SetCapacity(bytes int64) { m.locked(func() { m.capacity = bytes }) }

// SetTakenByOthers makes a part of the capacity unavailable.
func (m *Mem) SetTakenByOthers(bytes int64) { m.locked(func() { m.taken = bytes }) }

// SetFilesystem sets the fingerprint that Probe reports, which starts as 1.
func (m *Mem) SetFilesystem(id uint64) { m.locked(func() { m.filesystem = id }) }

// SetAppends with false makes the node behave like an object store.
func (m *Mem) SetAppends(appends bool) { m.locked(func() { m.appends = appends }) }

// SetBadRange makes reads of some bytes of a file fail with EIO, as a bad sector
// does, until the file is replaced.
func (m *Mem) SetBadRange(name string, from, to int) {
	m.locked(func() { m.files[name].bad = [2]int{from, to} })
}

// SetBroken makes a file's entry in a listing, and all reads of it, fail with EIO
// as for a bad inode, until the file is replaced. An absent file is passed over.
func (m *Mem) SetBroken(name string, broken bool) {
	m.locked(func() {
		if f := m.files[name]; f != nil {
			f.broken = broken
		}
	})
}

// Wipe deletes the directory. Until Make, calls other than Probe fail with
// node.ErrOffline.
func (m *Mem) Wipe() { m.locked(func() { m.contents = emptyContents(false) }) }

// Empty leaves a directory with no files.
func (m *Mem) Empty() { m.locked(func() { m.contents = emptyContents(true) }) }

// Restore replaces the directory with a copy of another node's. The hook and
// the settings stay.
func (m *Mem) Restore(from *Mem) {
	copied := from.Clone()
	m.locked(func() { m.contents = copied.contents })
}

// Files returns a copy of every file.
func (m *Mem) Files() map[string][]byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	files := make(map[string][]byte, len(m.files))
	for name, f := range m.files {
		files[name] = append([]byte{}, f.data...)
	}
	return files
}

// SetFile durably makes a file, or overwrites it in place: an open Writer goes
// on appending to it.
func (m *Mem) SetFile(name string, data []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.files[name] == nil {
		m.files[name] = new(file)
	}
	*m.files[name] = *durableFile(bytes.Clone(data))
	m.exists = true
	delete(m.former, name)
}

// Delete durably removes a file.
func (m *Mem) Delete(name string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.files, name)
	delete(m.former, name)
}

// Clone returns an independent copy with the same settings and no hook. What is
// not durable here is not durable there.
func (m *Mem) Clone() *Mem {
	m.mu.Lock()
	defer m.mu.Unlock()
	return &Mem{
		location: m.location,
		settings: m.settings,
		contents: contents{exists: m.exists, files: cloneFiles(m.files), former: cloneFiles(m.former)},
	}
}

func cloneFiles(files map[string]*file) map[string]*file {
	clones := maps.Clone(files)
	for name, f := range files {
		if f != nil {
			clones[name] = &file{data: slices.Clip(f.data), synced: f.synced, disk: f.disk, bad: f.bad, broken: f.broken}
		}
	}
	return clones
}

// Crash returns a copy as a power cut could leave it, with the same settings and
// no hook. It depends only on the node's state and on rng.
func (m *Mem) Crash(rng *rand.Rand) *Mem {
	c := m.Clone()
	for _, name := range slices.Sorted(maps.Keys(c.former)) {
		former := c.former[name]
		switch outcome := rng.IntN(4); {
		case outcome < 2: // the change reached the disk
		case former == nil, outcome == 2 && c.files[name] != nil: // a removal may land without the create after it
			delete(c.files, name)
		default:
			c.files[name] = former
		}
	}
	clear(c.former)
	for _, name := range slices.Sorted(maps.Keys(c.files)) {
		f := c.files[name]
		f.uncache()
		f.data = slices.Clip(f.tear(rng))
		f.synced = len(f.data)
	}
	return c
}

// tear returns the file with its unsynced tail kept, dropped, cut or holed.
func (f *file) tear(rng *rand.Rand) []byte {
	tail := len(f.data) - f.synced
	if tail == 0 {
		return f.data
	}
	switch rng.IntN(4) {
	case 0:
		return f.data
	case 1:
		return f.data[:f.synced]
	case 2:
		return f.data[:f.synced+rng.IntN(tail)]
	}
	data := bytes.Clone(f.data)
	for range 1 + rng.IntN(3) {
		hole := data[f.synced+rng.IntN(tail):]
		hole = hole[:1+rng.IntN(len(hole))]
		clear(hole)
		if rng.IntN(2) == 0 {
			for i := range hole {
				hole[i] = byte(rng.Uint32())
			}
		}
	}
	return data
}
