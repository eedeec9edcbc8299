package ledger

import "slices"

// defragment rewrites a chunk that many tiny writes have cut to pieces, since
// each commit that touches it records its whole list of extents. The bytes are
// read without the lock, so only extents that are still the same are replaced.
// A failure costs nothing: the next write tries again.
func (l *Ledger) defragment(key string) {
	object, start := splitChunkKey(key)
	if l.Space().Free < chunkSize {
		return
	}
	var before chunk
	content := make([]byte, chunkSize)
	if _, err := l.Read(Live, object, start, content, func(r *Reader) (size int64, err error) {
		before, err = r.chunk(key)
		return start + chunkSize, err
	}); err != nil {
		return
	}
	_, _ = l.transact(func(tx *Tx) error {
		now, err := tx.chunk(key)
		if err != nil {
			return err
		}
		for _, run := range unchangedRuns(l.resolve(before), now) {
			if _, err := tx.splice(key, run.from, run.to, l.stageBytes(run.from, content[run.from:run.to])); err != nil {
				return err
			}
		}
		return nil
	})
}

// unchangedRuns returns the stretches of small extents that are in both lists.
// A stretch takes in gaps of less than a page, which changes no page count.
func unchangedRuns(before, now chunk) (runs []span) {
	var run span
	extents, next := 0, -1 // next is the index in before that would continue the run
	flush := func() {
		if extents > 1 {
			runs = append(runs, run)
		}
		extents = 0
	}
	for _, e := range now {
		i, found := slices.BinarySearchFunc(before, e.at, func(b extent, at uint32) int { return int(b.at) - int(at) })
		if !found || before[i] != e || e.size > 16*PageSize {
			flush()
			continue
		}
		if extents == 0 || i != next || e.at-run.to >= PageSize {
			flush()
			run.from = e.at
		}
		run.to = e.end()
		extents, next = extents+1, i+1
	}
	flush()
	return runs
}
