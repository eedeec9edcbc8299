package fleet

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/lrc"
)

// ErrLacks reports that a node answered, and does not hold the bytes asked for.
var ErrLacks = errors.New("the node does not hold it")

// A Connection is one unbroken stretch of contact with a node. Once it has failed it
// is dead for good; a node that comes back gets a new one.
type Connection struct {
	ID format.NodeID

	loc     *location
	foundIn uint64 // the epoch that its identity had
	dead    atomic.Bool
	waits   waits

	// Guarded by Fleet.mu.
	superseded bool  // the node was rebuilt elsewhere, and this is the old copy
	scrubbed   int64 // Unix time; zero after a rebuild
	unchecked  map[format.SegmentID]bool
	tail       []format.SegmentID // the files that it was sent last before this connection
}

// Connections are a generation's nodes by position; an absent one is nil.
type Connections []*Connection

// Alive is false for a nil connection too.
func (c *Connection) Alive() bool { return c != nil && !c.dead.Load() }

// Alive returns the positions whose connections work.
func (conns Connections) Alive() (set lrc.Set) {
	for i, c := range conns {
		if c.Alive() {
			set = set.With(i)
		}
	}
	return set
}

// Each calls fn for the given positions in parallel and returns their errors
// by position.
func (conns Connections) Each(positions lrc.Set, fn func(position int, c *Connection) error) []error {
	errs := make([]error, len(conns))
	var wg sync.WaitGroup
	for _, i := range positions.Nodes() {
		wg.Go(func() {
			node.GrowStack()
			errs[i] = fn(i, conns[i])
		})
	}
	wg.Wait()
	return errs
}

// EachSmall is Each for calls that move few bytes. A node in memory answers those
// sooner than a goroutine starts.
func (conns Connections) EachSmall(positions lrc.Set, fn func(position int, c *Connection) error) []error {
	all := positions.Nodes()
	if slices.ContainsFunc(all, func(i int) bool { return !conns[i].loc.node.InMemory() }) {
		return conns.Each(positions, fn)
	}
	errs := make([]error, len(conns))
	for _, i := range all {
		errs[i] = fn(i, conns[i])
	}
	return errs
}

// Appends reports whether a segment on this node can grow after a sync.
func (c *Connection) Appends() bool { return c.loc.node.Appends() }

// Remote reports whether the node is across a network.
func (c *Connection) Remote() bool { return c.loc.node.Remote() }

// Remote reports whether any of the nodes is.
func (conns Connections) Remote() bool {
	return slices.ContainsFunc(conns, func(c *Connection) bool { return c != nil && c.Remote() })
}

func (c *Connection) call(fn func() error) error {
	if c.dead.Load() {
		return node.ErrOffline
	}
	c.loc.busy.RLock()
	defer c.loc.busy.RUnlock()
	c.loc.unpark()
	return fn()
}

func (c *Connection) get(name string, limit int64) (content []byte, err error) {
	err = c.call(func() (err error) {
		content, err = c.loc.node.Get(name, limit)
		return err
	})
	return content, err
}

// change makes a call that writes to the named file. A failure ends the connection,
// unless the node is still good for reading.
func (c *Connection) change(name string, fn func() error) error {
	if c.dead.Load() {
		return fmt.Errorf("node %d: %w", c.ID, node.ErrOffline)
	}
	f, loc := c.loc.fleet, c.loc
	f.mu.RLock()
	refusal, wasFull := loc.Refusal(), loc.Refused != 0
	f.mu.RUnlock()
	if refusal != 0 {
		return fmt.Errorf("node %d takes no writes: %w", c.ID, refusal)
	}
	err := c.call(fn)
	if err != nil || wasFull {
		c.update(func(*location) { f.noteChange(loc, name, err) })
	}
	if err != nil {
		return fmt.Errorf("node %d: %w", c.ID, err)
	}
	return nil
}

// noteChange draws the consequences of how a write to the named file ended.
func (s *state) noteChange(loc *location, name string, err error) {
	id, _ := format.ParseSegmentName(name)
	knownBadFile := err != nil && loc.Unknown[id] != nil && !node.Unreachable(err)
	if node.HostFault(err) || knownBadFile {
		return
	}
	loc.NoteWrite(err)
	switch {
	case err == nil, errors.Is(err, syscall.ENOSPC):
	case errors.Is(err, syscall.EROFS), errors.Is(err, fs.ErrPermission):
		loc.Joined = 0 // it stays for reading, and rejoins in a new epoch
		s.changes.Add(1)
	default:
		loc.fail(err)
	}
}

// changeName is change for a call that makes or removes a file.
func (c *Connection) changeName(name string, fn func() error) error {
	if err := c.loc.fleet.Fenced(); err != nil {
		return err
	}
	c.loc.attached.RLock()
	defer c.loc.attached.RUnlock()
	return c.change(name, fn)
}

func (c *Connection) fail(err error) { c.update(func(loc *location) { loc.fail(err) }) }

// update changes what is known of the node, unless the connection has been replaced.
func (c *Connection) update(fn func(*location)) {
	c.loc.fleet.mu.Lock()
	defer c.loc.fleet.mu.Unlock()
	if c.loc.conn == c {
		fn(c.loc)
	}
}

// TryReadAt fills p only if that takes no waiting.
func (c *Connection) TryReadAt(name string, p []byte, off int64) bool {
	return !c.dead.Load() && c.loc.node.TryReadAt(name, p, off)
}

// ReadAt reads from a segment. If the file is absent or short, it returns what
// there was and ErrLacks. After node.ErrTimeout, p must be abandoned.
func (c *Connection) ReadAt(id format.SegmentID, p []byte, off int64) (int, error) {
	defer c.waits.end(c.waits.begin())
	var n int
	err := c.call(func() (err error) {
		n, err = c.loc.node.ReadAt(id.String(), p, off)
		return err
	})
	switch {
	case err == nil || errors.Is(err, io.EOF) && n == len(p):
		return len(p), nil
	case node.HostFault(err):
		return 0, fmt.Errorf("reading node %d: %w", c.ID, err)
	case node.Unreachable(err):
		c.fail(err)
		return 0, fmt.Errorf("node %d: %w", c.ID, err)
	case errors.Is(err, io.EOF), errors.Is(err, fs.ErrNotExist):
		c.update(func(loc *location) { loc.relist = loc.relist || loc.Holds(id, off+1+int64(n)) })
		return n, fmt.Errorf("node %d: %w", c.ID, ErrLacks)
	}
	// A bad sector spoils one file, not the node.
	c.Blame(id, "a read failed: "+err.Error())
	return 0, fmt.Errorf("node %d: %w", c.ID, err)
}

// Uncache makes later reads of a segment show what the node's disk holds.
func (c *Connection) Uncache(id format.SegmentID) error {
	err := c.call(func() error { return c.loc.node.Uncache(id.String()) })
	if node.Unreachable(err) {
		c.fail(err)
	}
	return err
}

// Suspect marks the node's copy of a segment for checking. Until then it does
// not count towards redundancy.
func (c *Connection) Suspect(id format.SegmentID, reason string) {
	f, loc := c.loc.fleet, c.loc
	f.mu.Lock()
	defer f.mu.Unlock()
	_, needed := f.catalog.Get(id)
	if (needed || !f.catalog.Loaded()) && loc.Suspicion(id) == "" {
		loc.SetSuspicion(id, reason)
		f.changes.Add(1)
	}
}

// Clear records that the node's copy of a segment has been checked.
func (c *Connection) Clear(id format.SegmentID) {
	c.update(func(loc *location) { loc.SetSuspicion(id, "") })
}

// Remove deletes the node's copy of a segment.
func (c *Connection) Remove(id format.SegmentID) error {
	err := c.changeName(id.String(), func() error { return c.loc.node.Remove(id.String()) })
	if err == nil {
		c.update(func(loc *location) { loc.DropFile(id) })
	}
	return err
}

// Accuse shows the node as damaged, for a fault that no repair can undo.
func (c *Connection) Accuse(reason string) {
	c.update(func(loc *location) {
		loc.accused = reason
		loc.faults.Lies.add(reason)
	})
}

// Size returns the length of the node's copy of a segment.
func (c *Connection) Size(id format.SegmentID) int64 {
	return read(c.loc.fleet, func() int64 { return c.loc.Size(id) })
}

// Unknown reports whether the node has a file for a segment that could not be
// examined, so that its Size proves nothing.
func (c *Connection) Unknown(id format.SegmentID) bool {
	return read(c.loc.fleet, func() bool { return c.loc.Unknown[id] != nil })
}
