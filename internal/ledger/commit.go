package ledger

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/stripe"
)

// The commit protocol. One commit runs at a time, under l.committing, while
// updates go on.
//
//  1. Freeze the dirty layer and queue the open pending frame. Later updates
//     belong to the next commit.
//  2. Collect the changes, with the undo entries that snapshots need.
//  3. Make durable the pending frames that the changes name, except a small one,
//     which becomes the inline data.
//  4. Store.Commit records a new epoch on a quorum if it must, and appends the
//     inline data and the commit to the journal, with one sync on each member.
//     If a member fails, it tries again at a new address.
//  5. It reads identities to rule out another writer, and only then is the commit
//     acknowledged. If there is one, it appends a withdrawal, or a later mount
//     would take the commit for a second history.
//  6. Apply the changes to the index, write the receipt, and release the segments
//     that the commit drops.
//
// So data is durable before the commit that names it, and that commit before
// anything that it frees is deleted. After a failure, thaw makes the changes
// dirty again. stripe/head.go tells which commit a crash leaves in force.

// A batch is a commit in the making.
type batch struct {
	ledger  *Ledger
	changes []change
	added   map[string]int // index in changes, for keys that are not in the frozen layer
	state   summary

	snapshots []Snapshot
	drop      []format.SegmentID
}

// A change holds extents apart, since their addresses are known last.
type change struct {
	key     string
	old     []byte
	value   []byte // or, with extents, what goes before them
	window  window // on the extents that may need new addresses
	extents chunk  // those in the window
	moved   bool   // by compaction
}

// commit makes all updates so far durable, with what extra adds. It needs l.committing.
func (l *Ledger) commit(extra func(*batch) error) (err error) {
	l.mu.Lock()
	l.frozen, l.dirty = l.dirty, l.frozen
	l.stage.queueOpen()
	frames, version := slices.Clip(l.stage.queued), l.version
	b := &batch{ledger: l, added: map[string]int{}, state: l.state, snapshots: l.snapshots}
	// A full node fails a write, so that protection never shrinks unseen. But only a
	// commit can free its space, so one that leads there may leave it out. It
	// catches up afterwards, and no new data is admitted meanwhile.
	hasRemoval, onlyOurs := l.removedAt > l.committed, version == l.committed
	if hasRemoval || onlyOurs {
		defer l.fleet.Freeing()()
	}
	l.mu.Unlock()
	defer func() {
		if err != nil {
			l.thaw(err)
		}
	}()

	if err := b.collect(); err != nil {
		return err
	}
	if extra != nil {
		if err := extra(b); err != nil {
			return err
		}
	}
	inline, err := l.flushForCommit(frames, b.framesNeeded())
	if err != nil {
		return err
	}
	out, err := b.write(inline)
	if err != nil {
		return err
	}

	entries := slices.Concat(out.entries, l.derive(b.changes, out.entries, out.state.tally.all))
	l.mu.Lock()
	l.index.Advance(entries, l.source(out.header, out.state), stampOf(out.header, out.state))
	l.frozen = newLayer()
	if inline != nil {
		l.markDurable(inline, out.data)
	}
	l.stage.retire(len(frames))
	l.snapshots, l.metadata = b.snapshots, out.state.tally.bytes
	l.changed.Broadcast()
	l.mu.Unlock()

	l.head, l.state, l.committed = out.header, out.state, version
	l.receipt.write(out.header)
	if len(b.drop) > 0 {
		l.drops.Add(1)
		l.fleet.Drop(b.drop)
	}
	if !l.established {
		l.established = true
		l.allowSweep()
	}
	return nil
}

// thaw puts the changes of a failed commit back under the newer ones.
func (l *Ledger) thaw(cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for key, value := range l.dirty.values {
		l.frozen.set(key, value)
	}
	l.dirty, l.frozen = l.frozen, newLayer()
	l.stage.stalled = cause
	l.changed.Broadcast()
}

// collect takes in the frozen layer, and saves for the snapshots what it replaces.
func (b *batch) collect() error {
	b.changes = make([]change, 0, len(b.ledger.frozen.values)+2)
	return index.Each(b.ledger.frozen, "", func(key string, value []byte) error {
		c, err := b.change(key, value)
		if err != nil || bytes.Equal(c.old, value) {
			return err
		}
		b.changes = append(b.changes, c)
		snap, err := b.ledger.lacksUndo(b.snapshots, key)
		if snap == Live {
			return err
		}
		e := undoEntry(snap, key, c.old)
		return b.set(e.Key, e.Value)
	})
}

func (b *batch) change(key string, value []byte) (change, error) {
	old, err := b.ledger.index.Get(key)
	c := change{key: key, old: old, value: value}
	if lead, list := extentsIn(key, value); err == nil && len(list) > 0 {
		c.value, c.window = lead, window{body: list}
		// Committed extents have their last addresses, unless compaction is moving them.
		if _, oldList := extentsIn(key, old); len(b.ledger.forward) == 0 {
			_, c.window = differences(oldList, list)
		}
		c.extents, err = c.window.decode(nil)
	}
	return c, err
}

// set adds a change without an undo entry.
func (b *batch) set(key string, value []byte) error {
	c, err := b.change(key, value)
	if i, ok := b.added[key]; ok {
		b.changes[i] = c
	} else {
		b.added[key] = len(b.changes)
		b.changes = append(b.changes, c)
	}
	return err
}

// touch rewrites a committed value, so that its extents are forwarded.
func (b *batch) touch(key string) error {
	value, err := b.ledger.index.Get(key)
	if _, added := b.added[key]; added || err != nil || value == nil {
		return err
	}
	if pending, ok := b.ledger.frozen.get(key); ok && !bytes.Equal(pending, value) {
		return nil
	}
	err = b.set(key, value)
	b.changes[b.added[key]].moved = true
	return err
}

func (b *batch) framesNeeded() map[uint32]bool {
	needed := map[uint32]bool{}
	for _, c := range b.changes {
		for _, e := range c.extents {
			if e.frame.Segment.Epoch == 0 {
				needed[e.frame.Segment.Seq] = true
			}
		}
	}
	return needed
}

// written is a commit as it was stored.
type written struct {
	header  format.Header
	data    format.Frame
	state   summary
	entries []index.Entry
}

func (b *batch) write(inline *pendingFrame) (out written, err error) {
	l := b.ledger
	l.mu.RLock()
	for i, c := range b.changes {
		b.changes[i].extents = l.resolve(c.extents)
	}
	l.mu.RUnlock()
	b.state.garbage = l.live.garbage.under(keepIdle) // for release 1, which counts no more closely
	var data []byte
	if inline != nil {
		data = inline.data
	}
	out.header, err = l.store.Commit(data, func(d stripe.Draft) ([]byte, error) {
		if err := errors.Join(b.recordSegments(d.Grown), b.recordEpoch(d.Hiatus)); err != nil {
			return nil, err
		}
		out.data = d.Data
		body := b.encode(&out)
		if slices.ContainsFunc(out.entries, func(e index.Entry) bool { return len(e.Value) > MaxValue+1 }) {
			return nil, errors.New("a record is too long to be read back")
		}
		return body, nil
	})
	return out, err
}

func (b *batch) recordSegments(grown map[format.SegmentID]int64) error {
	for id, length := range grown {
		if _, kept := b.ledger.fleet.Segment(id); kept {
			record := segmentRecord{length, b.ledger.fleet.Origin(id)}
			if err := b.set(segmentKey(id), record.value()); err != nil {
				return err
			}
		}
	}
	for _, id := range b.drop {
		if err := b.set(segmentKey(id), nil); err != nil {
			return err
		}
	}
	return nil
}

// encode returns the commit's body. The only placeholder address that is left is
// the inline data's, which becomes out.data.
func (b *batch) encode(out *written) []byte {
	out.state = b.state
	out.entries = make([]index.Entry, len(b.changes))
	summarySize := len(out.state.append(nil))
	body := make([]byte, summarySize, summarySize+64*len(b.changes))
	for i, c := range b.changes {
		value := c.value
		if len(c.extents) > 0 {
			extents := slices.Clone(c.extents)
			for k, e := range extents {
				if e.frame.Segment.Epoch == 0 {
					extents[k].frame = out.data
				}
			}
			value = slices.Concat(value, c.window.with(extents))
		}
		out.state.tally.count(c.key, c.old, -1)
		out.state.tally.count(c.key, value, +1)
		out.entries[i] = index.Entry{Key: c.key, Value: value}
		body = appendRecord(body, c.key, value)
	}
	stripeSize := b.ledger.fleet.Newest().Geometry(format.KindJournal).StripePayload()
	out.state.journal += int64(len(body)/stripeSize+1) * int64(stripeSize)
	out.state.time = commitTime(time.Now(), b.state.time)
	out.state.append(body[:0])
	return body
}

// commitWith takes l.committing, and commits with changes of the ledger's own.
func (l *Ledger) commitWith(fn func(*batch) error) error {
	if err := l.writable(); err != nil {
		return err
	}
	l.committing.Lock()
	defer l.committing.Unlock()
	return l.commit(fn)
}
