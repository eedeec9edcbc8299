package index

import (
	"errors"
	"time"
)

const (
	// writeSize is how much gathers in the active layer before it is written out.
	writeSize = 4 << 20
	// waitSize is the size of the active layer at which Wait holds callers back.
	waitSize = 8 << 20
	// checkEvery is how soon Err follows the state of the disk.
	checkEvery = time.Second
)

func (x *Index) writeBack() {
	tick := time.NewTicker(checkEvery)
	defer tick.Stop()
	for {
		select {
		case <-x.stop:
			return
		case <-x.wake:
		case <-tick.C:
		}
		x.work.Lock()
		if x.writing {
			x.report(x.flush(writeSize))
		}
		x.work.Unlock()
	}
}

// flush writes out the frozen layer. If there is none, it first freezes the
// active one, provided that this has at least minSize bytes.
func (x *Index) flush(minSize int) error {
	db := x.base.db
	if err := db.writable(); err != nil {
		return err
	}
	x.mu.Lock()
	if x.frozen == nil && x.active.size >= minSize {
		x.frozen, x.active, x.stable = x.active, newLayer(), nil
		x.progress.Broadcast()
	}
	x.mu.Unlock()
	if x.frozen == nil {
		return nil
	}
	if err := db.write(x.frozen); err != nil {
		return err
	}
	x.rebase(db.snapshot()).release()
	return nil
}

func (x *Index) flushAll() error {
	if x.frozen != nil {
		if err := x.flush(1); err != nil {
			return err
		}
	}
	return x.flush(1)
}

// rebase moves readers to a snapshot that includes the frozen layer, and
// returns the one before it.
func (x *Index) rebase(next *snapshot) *snapshot {
	x.mu.Lock()
	defer x.mu.Unlock()
	old := x.base
	x.base, x.frozen = next, nil
	return old
}

// report makes the outcome of a write known to Err and Wait.
func (x *Index) report(err error) {
	gone := errors.Is(err, errGone)
	switch {
	case gone:
		// What Badger has can still be read through its mappings.
		x.log.Warn().Err(x.store.describe(err)).Msg("keeping changes to the index in memory until the next mount")
		err = nil
	case err != nil && x.Err() == nil:
		x.log.Error().Err(x.store.describe(err)).Msg("the index can take no more changes")
	case err == nil && x.Err() != nil:
		x.log.Info().Msg("the index takes changes again")
	}
	err = x.store.describe(err)
	x.mu.Lock()
	defer x.mu.Unlock()
	x.trouble.Store(&err)
	if gone {
		x.writing = false
	}
	x.progress.Broadcast()
}
