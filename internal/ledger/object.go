package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"syscall"
)

const (
	// pointChunks is the most chunks worth looking up one by one.
	pointChunks = 16
	// maxExtents is more than whole pages can make, so only smaller writes
	// ever cause a chunk to be rewritten.
	maxExtents = 3 * chunkSize / PageSize / 2
	// extentLimit keeps a chunk within MaxValue while it cannot be rewritten,
	// for want of room or because a part of it is unreadable.
	extentLimit = MaxValue / 64

	// StepBytes is as much of an object as one update should map anew or unmap, since it
	// holds up all others. In whole pages that is 16,384 extents at most.
	StepBytes = 64 << 20
)

func (r *Reader) chunk(key string) (chunk, error) { return r.around(key, 0, chunkSize) }

// around returns the extents of a chunk that overlap a range, and one on each side.
// Gain: 19% on random reads of an aged file.
func (r *Reader) around(key string, from, to uint32) (chunk, error) {
	value, err := r.Get(key)
	if err != nil || value == nil {
		return nil, err
	}
	c, err := windowOn(value, from, to).decode(nil)
	return r.ledger.resolve(c), err
}

// resolve brings addresses up to date: staged bytes that have become durable,
// and bytes that compaction has moved. The caller holds l.mu.
func (l *Ledger) resolve(c chunk) chunk {
	for i, e := range c {
		if p := l.stage.pendingAt(e.frame); p != nil && p.state == frameDurable {
			c[i].frame = p.frame
		}
	}
	return l.forward.apply(c)
}

// chunks calls fn with each chunk that may hold bytes from off to end, and its
// start, until fn returns false. Extents well outside the range may be left out.
func (r *Reader) chunks(object uint64, off, end int64, fn func(start int64, c chunk) bool) error {
	if start := off - off%chunkSize; end-start <= pointChunks*chunkSize {
		for ; start < end; start += chunkSize {
			from, to := within(start, off, end)
			if c, err := r.around(chunkKey(object, start), from, to); err != nil || len(c) > 0 && !fn(start, c) {
				return err
			}
		}
		return nil
	}
	var bad error
	// A narrow prefix keeps the scan from going on over the chunks that were deleted after these.
	first, last := chunkKey(object, off), chunkKey(object, min(end, MaxObjectSize)-1)
	prefix := first
	for !strings.HasPrefix(last, prefix) {
		prefix = prefix[:len(prefix)-1]
	}
	err := r.Scan(prefix, first, func(key string, value []byte) bool {
		_, start := splitChunkKey(key)
		var c chunk
		c, bad = decodeChunk(value)
		return bad == nil && start < end && fn(start, r.ledger.resolve(c))
	})
	return cmp.Or(err, bad)
}

// within clips a range of an object to the chunk at start.
func within(start, off, end int64) (from, to uint32) {
	return uint32(min(max(off-start, 0), chunkSize)), uint32(min(max(end-start, 0), chunkSize))
}

// Seek returns the next data, or the next hole, at or after off, counting in
// pages. It returns size if there is none.
func (r *Reader) Seek(object uint64, off, size int64, data bool) (int64, error) {
	found := false
	err := r.chunks(object, off, size, func(start int64, c chunk) bool {
		for _, e := range c {
			from, to := start+int64(e.at)&^(PageSize-1), (start+int64(e.end())+PageSize-1)&^(PageSize-1)
			switch {
			case to <= off:
			case data:
				off, found = max(off, from), true
				return false
			case from > off:
				return false
			default:
				off = to
			}
		}
		return true
	})
	if data && !found {
		return size, err
	}
	return min(off, size), err
}

func checkRange(off, n int64) error {
	if off < 0 || n < 0 || n > MaxObjectSize || off > MaxObjectSize-n {
		return fmt.Errorf("%d bytes at %d: %w", n, off, syscall.EFBIG)
	}
	return nil
}

// splice maps a range of one chunk anew, and returns the change in its pages.
func (tx *Tx) splice(key string, from, to uint32, with chunk) (int64, error) {
	l := tx.ledger
	was, err := tx.Get(key)
	if err != nil {
		return 0, err
	}
	// A write costs little however many extents its chunk has, unless their addresses
	// must be brought up to date. That is done once for each commit.
	_, changed := l.dirty.get(key)
	_, committing := l.frozen.get(key)
	stale := !changed && (committing || len(l.forward) > 0)
	w := window{body: was}
	if !stale {
		w = windowOn(was, from, to)
	}
	scratch := &l.scratch
	old, err := w.decode(scratch[0][:0])
	if err != nil {
		return 0, err
	}
	scratch[0] = old
	if stale {
		old = l.resolve(old)
	}
	c := scratch[1][:0].addReplaced(old, from, to, with)
	scratch[1] = c
	extents := w.outside() + len(c)
	if extents > extentLimit && len(c) > len(old) {
		return 0, fmt.Errorf("a part of the file is in too many pieces: %w", syscall.ENOSPC)
	}
	value := w.with(c)
	tx.Put(key, value)
	if !changed {
		l.dirty.replaced += int64(max(len(was)-len(value), 0))
	}
	if extents > maxExtents {
		tx.fragmented = append(tx.fragmented, key)
	}
	return c.pages() - old.pages(), nil
}

// Write copies data into an object, and returns the change in its pages.
func (tx *Tx) Write(object uint64, off int64, data []byte) (pages int64, err error) {
	if err := checkRange(off, int64(len(data))); err != nil {
		return 0, err
	}
	for len(data) > 0 {
		from := uint32(off % chunkSize)
		n := min(len(data), int(chunkSize-from))
		grown, err := tx.splice(chunkKey(object, off), from, from+uint32(n), tx.ledger.stageBytes(from, data[:n]))
		if err != nil {
			return 0, err
		}
		pages += grown
		off, data = off+int64(n), data[n:]
	}
	return pages, nil
}

// Punch makes a hole from off to end, and returns the change in the pages.
func (tx *Tx) Punch(object uint64, off, end int64) (pages int64, err error) {
	end = min(end, MaxObjectSize)
	if off >= end {
		return 0, nil
	}
	var starts []int64
	if err := tx.chunks(object, off, end, func(start int64, _ chunk) bool {
		starts = append(starts, start)
		return true
	}); err != nil {
		return 0, err
	}
	for _, start := range starts {
		from, to := within(start, off, end)
		grown, err := tx.splice(chunkKey(object, start), from, to, nil)
		if err != nil {
			return 0, err
		}
		pages += grown
	}
	return pages, nil
}

// Clone makes n bytes of dst share the storage of bytes of src, holes included,
// and returns the change in dst's pages.
func (tx *Tx) Clone(snap SnapshotID, src uint64, srcOff int64, dst uint64, dstOff, n int64) (pages int64, err error) {
	source, err := tx.ledger.reader(snap)
	if err != nil {
		return 0, err
	}
	if err := errors.Join(checkRange(srcOff, n), checkRange(dstOff, n)); err != nil || n == 0 {
		return 0, err
	}
	// All is read before anything changes, in case the ranges overlap.
	moved := map[int64]chunk{}
	if err := source.chunks(src, srcOff, srcOff+n, func(start int64, c chunk) bool {
		from, to := within(start, srcOff, srcOff+n)
		for _, e := range chunk(nil).addRange(c, from, to) {
			at := start + int64(e.at) - srcOff + dstOff
			for e.size > 0 {
				part := extent{uint32(at % chunkSize), min(e.size, uint32(chunkSize-at%chunkSize)), e.frame, e.off}
				moved[at-at%chunkSize] = moved[at-at%chunkSize].add(part)
				at += int64(part.size)
				e = e.without(part.size)
			}
		}
		return true
	}); err != nil {
		return 0, err
	}
	if pages, err = tx.Punch(dst, dstOff, dstOff+n); err != nil {
		return 0, err
	}
	for start, c := range moved {
		from, to := within(start, dstOff, dstOff+n)
		grown, err := tx.splice(chunkKey(dst, start), from, to, c)
		if err != nil {
			return 0, err
		}
		pages += grown
	}
	return pages, nil
}

// LastData returns the start of the last step of an object that has any bytes from off to
// end, or off if there is none. It takes a few look-ups however sparse the object is.
func (r *Reader) LastData(object uint64, off, end int64) (int64, error) {
	for span := int64(StepBytes); end-off > StepBytes; span = min(2*span, MaxObjectSize) {
		from := end - min(span, max((end-off)/2, StepBytes))
		found := false
		if err := r.chunks(object, from, end, func(start int64, c chunk) bool {
			found = start+int64(c[len(c)-1].end()) > from
			return !found
		}); err != nil {
			return 0, err
		}
		if found {
			off = from
		} else {
			end = from
		}
	}
	return off, nil
}
