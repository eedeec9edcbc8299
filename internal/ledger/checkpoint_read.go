package ledger

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
	"github.com/lrcfs/lrcfs/stripe"
)

// readCheckpoint returns the entries of a checkpoint. A gap among the frames
// fails it before any is read; one at the end shows only in the digest.
func (l *Ledger) readCheckpoint(c checkpoint) (index.CursorFunc, error) {
	parts := l.checkpointParts(c)
	if gap := slices.IndexFunc(parts, func(p copies) bool { return len(p) == 0 }); gap >= 0 {
		l.suspectMetadata()
		return nil, fmt.Errorf("no copy of frame %d of the checkpoint can be found: %w", gap+1, stripe.ErrUnreadable)
	}
	var sum tally
	var entries []index.Entry
	return func() (*index.Entry, error) {
		for ; len(entries) == 0 && len(parts) > 0; parts = parts[1:] {
			p := l.readPayload(parts[0])
			if p.err == nil {
				_, entries, p.err = parseCheckpointFrame(p.bytes)
			}
			if p.err != nil {
				return nil, fmt.Errorf("the checkpoint: %w", p.err)
			}
		}
		if len(entries) > 0 {
			e := &entries[0]
			entries = entries[1:]
			sum.count(e.Key, e.Value, +1)
			return e, nil
		}
		if sum.all != c.digest {
			l.suspectMetadata()
			return nil, fmt.Errorf("the checkpoint does not match the digest in its commit: %w", stripe.ErrUnreadable)
		}
		return nil, nil
	}, nil
}

// copies are frames that hold the same records.
type copies []format.Frame

// checkpointParts finds the frames of a checkpoint, in the order of their keys.
// An element with no copies stands for a frame that cannot be found.
func (l *Ledger) checkpointParts(c checkpoint) (parts []copies) {
	if c.last.IsZero() {
		return nil
	}
	found := l.store.Parts(c.first, c.last.Segment)
	if len(found) == 0 || found[0].Number == 0 {
		return l.followLinks(c, found)
	}
	for _, p := range slices.Backward(found) {
		for len(parts) < int(p.Number) {
			parts = append(parts, nil)
		}
		if p.Number > 0 {
			parts[p.Number-1] = append(parts[p.Number-1], p.Frame)
		}
	}
	return parts
}

// followLinks finds the frames of a checkpoint that has one copy. Past a link
// that cannot be read it goes by the headers.
func (l *Ledger) followLinks(c checkpoint, found []stripe.Part) (parts []copies) {
	for f := c.last; !f.IsZero(); {
		parts = append(parts, copies{f})
		link := make([]byte, format.FrameSize)
		err := l.store.ReadAt(f, link, 0)
		previous := format.ReadFrame(wire.NewReader(link))
		if err != nil || previous.Compare(f) >= 0 {
			previous = format.Frame{}
			for _, p := range found {
				if p.Frame.Compare(f) < 0 {
					previous = p.Frame
				}
			}
		}
		f = previous
	}
	slices.Reverse(parts)
	return parts
}

// A payload is a frame's data, as far as that decodes.
type payload struct {
	bytes []byte
	runs  spans // the ranges of bytes that were read
	err   error // why that is not all of them
}

// readPayload takes each stripe from the first copy in which it decodes.
func (l *Ledger) readPayload(frames copies) (p payload) {
	whole, err := l.store.ReadFrame(frames[0])
	if err == nil {
		return payload{bytes: whole, runs: spans{{0, uint32(len(whole))}}}
	}
	l.suspectMetadata()
	// Copies differ in their padding if a reshape began between them.
	size := 0
	for _, f := range frames {
		if capacity := l.store.Capacity(f); capacity > 0 {
			size = min(cmp.Or(size, capacity), capacity)
		}
	}
	if size == 0 {
		return payload{err: err}
	}
	p.bytes = make([]byte, size)
	step := cmp.Or(l.store.Capacity(frames[0])/int(frames[0].Stripes), size)
	for from := 0; from < size; from += step {
		part := p.bytes[from:min(from+step, size)]
		if slices.ContainsFunc(frames, func(f format.Frame) bool { return l.store.ReadAt(f, part, from) == nil }) {
			p.runs = p.runs.add(extent{off: uint32(from), size: uint32(len(part))})
		} else {
			p.err = err
		}
	}
	return p
}
