package fleet

import "github.com/lrcfs/lrcfs/internal/format"

// Faults count what has gone wrong with a node, since it may be mended before anyone looks.
type Faults struct {
	Losses, Damage, Lies Tally
}

// A Tally counts faults of one kind.
type Tally struct {
	Count  int64
	Reason string // of the latest
}

func (t *Tally) add(reason string) { t.Count, t.Reason = t.Count+1, reason }

const filesGone = "some or all of its files have gone"

// lose is disconnect, for a fault of the node's. It needs Fleet.mu.
func (loc *location) lose(reason string) {
	if loc.Present {
		loc.faults.Losses.add(reason)
	}
	loc.disconnect()
}

// NoteGap counts a segment that the node lacks as a loss, unless an earlier one explains
// it. So it shows what happened while nobody watched.
func (c *Connection) NoteGap() {
	c.update(func(loc *location) {
		if loc.faults.Losses.Count == 0 {
			loc.faults.Losses.add("it lacked some segments")
		}
	})
}

// NoteDamage counts a copy that the node has spoilt.
func (c *Connection) NoteDamage(reason string) {
	c.update(func(loc *location) { loc.faults.Damage.add(reason) })
}

// NoteLie counts a fault that no accident explains.
func (c *Connection) NoteLie(reason string) {
	c.update(func(loc *location) { loc.faults.Lies.add(reason) })
}

// Blame is NoteDamage and Suspect.
func (c *Connection) Blame(id format.SegmentID, reason string) {
	c.NoteDamage(reason)
	c.Suspect(id, reason)
}
