package fleet

import (
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// joinBelow is the size up to which a copy costs less than a second write.
const joinBelow = 32 << 10

// An Appender writes one new segment on one node.
type Appender struct {
	conn   *Connection
	id     format.SegmentID
	size   int64
	writer *node.TimedWriter // nil until the first Append

	despiteFence bool
}

// NewAppender does no I/O; the file is made by the first Append.
func (c *Connection) NewAppender(id format.SegmentID) *Appender { return &Appender{conn: c, id: id} }

// DespiteFence lets a writer that has been fenced make the file, to withdraw a commit.
func (a *Appender) DespiteFence() { a.despiteFence = true }

// Append adds the parts to the file, and makes it durable if sync is set.
// After node.ErrTimeout the parts must be abandoned.
func (a *Appender) Append(sync bool, parts ...[]byte) error {
	var n int64
	for _, part := range parts {
		n += int64(len(part))
	}
	if len(parts) > 1 && n <= joinBelow {
		parts = [][]byte{slices.Concat(parts...)}
	}
	if a.writer == nil {
		change := a.conn.changeName
		if a.despiteFence {
			change = a.conn.change
		}
		if err := change(a.id.String(), a.create); err != nil {
			return err
		}
	}
	if err := a.conn.change(a.id.String(), func() error { return a.writer.Append(sync, parts...) }); err != nil {
		return err
	}
	a.size += n
	if sync {
		a.conn.update(func(loc *location) { loc.SetFile(a.id, a.size) })
	}
	return nil
}

func (a *Appender) create() error {
	w, err := a.conn.loc.node.Create(a.id.String())
	a.writer, _ = w.(*node.TimedWriter)
	return err
}

// Close releases the file. All that matters has been synced, so it cannot fail.
func (a *Appender) Close() {
	if a.writer != nil {
		_ = a.writer.Close()
	}
}
