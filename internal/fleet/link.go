package fleet

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/lrc"
)

// ErrLacks reports that a node answered, and does not hold the bytes asked for.
var ErrLacks = errors.New("the node does not hold it")

// A Link is one unbroken stretch of contact with a node. Once a call fails the
// link is dead for good; a node that comes back gets a new one.
type Link struct {
	ID format.NodeID

	fleet     *Fleet
	place     *place
	dead      atomic.Bool
	slowUntil atomic.Pointer[time.Time]

	// Guarded by Fleet.mu.
	joined     uint64 // the epoch recorded through this link
	superseded bool   // the node was rebuilt elsewhere, and this is the old copy
	scrubbed   int64  // Unix time; zero after a rebuild
	unchecked  map[format.SegmentID]bool
	tail       []format.SegmentID // the files that it was sent last before this link
}

// Links are a generation's nodes by position; an absent one is nil.
type Links []*Link

// Alive returns the positions whose links work.
func (ls Links) Alive() (set lrc.Set) {
	for i, l := range ls {
		if l != nil && !l.dead.Load() {
			set = set.With(i)
		}
	}
	return set
}

// Each calls fn for the given positions in parallel and returns their errors
// by position.
func (ls Links) Each(positions lrc.Set, fn func(position int, l *Link) error) []error {
	errs := make([]error, len(ls))
	var wg sync.WaitGroup
	for _, i := range positions.Nodes() {
		wg.Go(func() { errs[i] = fn(i, ls[i]) })
	}
	wg.Wait()
	return errs
}

// Slow reports whether reads should avoid the node for now.
func (l *Link) Slow() bool {
	until := l.slowUntil.Load()
	return until != nil && time.Now().Before(*until)
}

// SetSlow makes reads avoid the node for a while.
func (l *Link) SetSlow(d time.Duration) { l.slowUntil.Store(new(time.Now().Add(d))) }

// Appends reports whether a segment on this node can grow after a sync.
func (l *Link) Appends() bool { return l.place.node.Appends() }

func (l *Link) call(fn func() error) error {
	if l.dead.Load() {
		return node.ErrOffline
	}
	l.place.busy.RLock()
	defer l.place.busy.RUnlock()
	l.fleet.unpark(l.place)
	return l.place.call(l.fleet.timeout, fn)
}

// change makes a call that writes to the named file. A failure ends the link,
// unless the node is still good for reading.
func (l *Link) change(name string, fn func() error) error {
	if l.dead.Load() {
		return fmt.Errorf("node %d: %w", l.ID, node.ErrOffline)
	}
	f, p := l.fleet, l.place
	f.mu.RLock()
	refusal := p.refusal()
	f.mu.RUnlock()
	if refusal != 0 {
		return fmt.Errorf("node %d takes no writes: %w", l.ID, refusal)
	}
	err := l.call(fn)
	if err == nil {
		p.noteWrite(nil)
		return nil
	}
	switch {
	case node.HostFault(err), l.faultOfFile(name, err):
	case errors.Is(err, syscall.ENOSPC):
		p.noteWrite(err)
	case errors.Is(err, syscall.EROFS), errors.Is(err, fs.ErrPermission):
		l.refuse(err)
	default:
		p.noteWrite(err)
		l.fail(err)
	}
	return fmt.Errorf("node %d: %w", l.ID, err)
}

// faultOfFile reports whether a call failed on a file that is known to be broken.
func (l *Link) faultOfFile(name string, err error) bool {
	id, _ := format.ParseSegmentName(name)
	l.fleet.mu.RLock()
	defer l.fleet.mu.RUnlock()
	return l.place.unknown[id] != nil && !unreachable(err)
}

func unreachable(err error) bool {
	return errors.Is(err, ErrTimeout) || errors.Is(err, node.ErrOffline)
}

// refuse keeps the node for reading only. It rejoins in a new epoch.
func (l *Link) refuse(err error) {
	l.update(func(p *place) {
		p.noteWrite(err)
		l.joined = 0
		l.fleet.changes.Add(1)
	})
}

// changeName is change for a call that makes or removes a file.
func (l *Link) changeName(name string, fn func() error) error {
	if err := l.fleet.Fenced(); err != nil {
		return err
	}
	l.place.attached.RLock()
	defer l.place.attached.RUnlock()
	return l.change(name, fn)
}

func (l *Link) fail(err error) {
	l.update(func(p *place) {
		p.fail(err)
		if errors.Is(err, node.ErrVanishing) {
			p.disturbed = time.Now()
		}
		l.fleet.changes.Add(1)
	})
}

// update changes what is known of the node, unless the link has been replaced.
func (l *Link) update(fn func(*place)) {
	l.fleet.mu.Lock()
	defer l.fleet.mu.Unlock()
	if l.place.link == l {
		fn(l.place)
	}
}

// TryReadAt fills p only if that takes no waiting.
func (l *Link) TryReadAt(name string, p []byte, off int64) bool {
	if l.dead.Load() || !l.place.node.TryReadAt(name, p, off) {
		return false
	}
	l.place.traffic.read.Add(int64(len(p)))
	return true
}

// ReadAt reads from a segment. If the file is absent or short, it returns what
// there was and ErrLacks. After ErrTimeout, p must be abandoned.
func (l *Link) ReadAt(id format.SegmentID, p []byte, off int64) (int, error) {
	n := new(int)
	err := l.call(func() (err error) {
		*n, err = l.place.node.ReadAt(id.String(), p, off)
		l.place.traffic.read.Add(int64(*n))
		return err
	})
	switch {
	case err == nil || errors.Is(err, io.EOF) && *n == len(p):
		return len(p), nil
	case node.HostFault(err):
		return 0, fmt.Errorf("reading node %d: %w", l.ID, err)
	case unreachable(err):
		l.fail(err)
		return 0, fmt.Errorf("node %d: %w", l.ID, err)
	case errors.Is(err, io.EOF), errors.Is(err, fs.ErrNotExist):
		l.update(func(p *place) { p.relist = p.relist || p.holds(id, off+1+int64(*n)) })
		return *n, fmt.Errorf("node %d: %w", l.ID, ErrLacks)
	}
	// A bad sector spoils one file, not the node.
	l.Suspect(id, "a read failed: "+err.Error())
	return 0, fmt.Errorf("node %d: %w", l.ID, err)
}

// Uncache makes later reads of a segment show what the node's disk holds.
func (l *Link) Uncache(id format.SegmentID) error {
	err := l.call(func() error { return l.place.node.Uncache(id.String()) })
	if unreachable(err) {
		l.fail(err)
	}
	return err
}

// Suspect marks the node's copy of a segment for checking. Until then it does
// not count towards redundancy.
func (l *Link) Suspect(id format.SegmentID, reason string) {
	f, p := l.fleet, l.place
	f.mu.Lock()
	defer f.mu.Unlock()
	if s := f.catalog[id]; (s != nil || f.catalog == nil) && p.suspect[id] == "" {
		p.suspect[id] = reason
		f.changes.Add(1)
	}
}

// Clear records that the node's copy of a segment has been checked.
func (l *Link) Clear(id format.SegmentID) {
	l.update(func(p *place) { delete(p.suspect, id) })
}

// Put replaces the node's copy of a segment, atomically and durably. It fails
// with ErrNoRoom rather than take the room that commits need.
func (l *Link) Put(id format.SegmentID, data []byte) error {
	size := int64(len(data))
	release, err := l.claimRoom(id, size)
	if err != nil {
		return err
	}
	defer release()
	err = l.changeName(id.String(), func() error { return l.place.node.Put(id.String(), data) })
	if errors.Is(err, syscall.EIO) { // it may have its name, and not be on the disk
		l.Suspect(id, "a write to it failed")
	}
	if err != nil {
		return err
	}
	l.place.traffic.written.Add(size)
	l.update(func(p *place) {
		p.dropFile(id)
		p.setFile(id, size)
		l.fleet.measure()
	})
	return nil
}

// Remove deletes the node's copy of a segment.
func (l *Link) Remove(id format.SegmentID) error {
	err := l.changeName(id.String(), func() error { return l.place.node.Remove(id.String()) })
	if err == nil {
		l.update(func(p *place) { p.dropFile(id) })
	}
	return err
}

// Accuse shows the node as damaged, for a fault that no repair can undo.
func (l *Link) Accuse(reason string) {
	l.update(func(p *place) { p.accused = reason })
}

// Size returns the length of the node's copy of a segment.
func (l *Link) Size(id format.SegmentID) int64 {
	l.fleet.mu.RLock()
	defer l.fleet.mu.RUnlock()
	return l.place.files[id]
}

// Unknown reports whether the node has a file for a segment that could not be
// examined, so that its Size proves nothing.
func (l *Link) Unknown(id format.SegmentID) bool {
	l.fleet.mu.RLock()
	defer l.fleet.mu.RUnlock()
	return l.place.unknown[id] != nil
}
