package fleet

import (
	"errors"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// holdAtMost is how much of a replacement waits in memory. A segment of a small
// volume fits, and goes to its node in one call.
const holdAtMost = 24 << 20

// A Replacement is a new copy of a segment for one node. The old copy stays until
// Commit. It must be closed.
type Replacement struct {
	conn     *Connection
	id       format.SegmentID
	expected int64
	size     int64
	err      error // the first

	buf  *buffer.Buffer // nil if a call that hangs may still read it
	held []byte

	writer  node.Writer // nil until memory is full
	release func()      // gives up the claim on the node's room
}

// NewReplacement does no I/O. size is what the copy is expected to take.
func (c *Connection) NewReplacement(id format.SegmentID, size int64) *Replacement {
	buf := buffer.Get(int(min(size, holdAtMost)))
	return &Replacement{conn: c, id: id, expected: size, buf: buf, held: buf.B[:0], release: func() {}}
}

// Len returns the bytes appended so far.
func (r *Replacement) Len() int64 { return r.size }

// Append keeps none of p. A failure is reported by Commit.
func (r *Replacement) Append(p []byte) {
	r.size += int64(len(p))
	if r.err == nil && len(r.held)+len(p) > holdAtMost {
		r.note(r.flush())
	}
	if r.err == nil {
		r.held = append(r.held, p...)
	}
}

func (r *Replacement) note(err error) {
	r.err = err
	if errors.Is(err, node.ErrTimeout) {
		r.buf = nil
	}
}

func (r *Replacement) flush() error {
	c, name := r.conn, r.id.String()
	if r.writer == nil {
		// For as long as this takes, the node holds both copies.
		if err := r.claim(r.expected + c.Size(r.id)); err != nil {
			return err
		}
		err := c.changeName(name, func() (err error) {
			r.writer, err = c.loc.node.Replace(name)
			return err
		})
		if err != nil {
			return err
		}
	}
	err := c.change(name, func() error { return r.writer.Write(r.held) })
	r.held = r.held[:0]
	return err
}

func (r *Replacement) claim(size int64) error {
	release, err := r.conn.claimRoom(r.id, size)
	if err == nil {
		r.release = release
	}
	return err
}

// Commit replaces the node's copy, atomically and durably. It fails with ErrNoRoom
// rather than take the room that commits need.
func (r *Replacement) Commit() error {
	c := r.conn
	if r.err == nil {
		r.note(r.publish())
	}
	if errors.Is(r.err, syscall.EIO) { // it may have its name, and not be on the disk
		c.Suspect(r.id, "a write to it failed")
	}
	if r.err != nil {
		return r.err
	}
	c.update(func(loc *location) {
		loc.DropFile(r.id)
		loc.SetFile(r.id, r.size)
		c.loc.fleet.measure()
	})
	return nil
}

func (r *Replacement) publish() error {
	c, name := r.conn, r.id.String()
	if r.writer != nil {
		if err := r.flush(); err != nil {
			return err
		}
		return c.changeName(name, r.writer.Sync)
	}
	if err := r.claim(r.size); err != nil {
		return err
	}
	return c.changeName(name, func() error { return c.loc.node.Put(name, r.held) })
}

// Close discards what has not been committed. A nil Replacement needs none.
func (r *Replacement) Close() {
	if r == nil {
		return
	}
	if r.writer != nil {
		_ = r.writer.Close() // the node sweeps up what stays
	}
	if r.buf != nil {
		r.buf.Release()
	}
	r.release()
}
