package index

import (
	"errors"
	"time"
)

const (
	// writeSize is how much collects in the active layer before it is written out.
	writeSize = 4 << 20
	// waitSize is the size of the active layer at which Wait holds callers back.
	waitSize = 8 << 20
	// saveAfter is how many batches a crash may cost, beside those of one checkEvery.
	saveAfter = 512
	// checkEvery is how soon Err follows the state of the disk.
	checkEvery = time.Second
	// maxPause bounds the wait before a failed write or rebuild is tried again.
	maxPause = time.Minute
)

// A backoff spaces out the attempts at a job that keeps failing.
type backoff struct {
	pause time.Duration
	next  time.Time
	err   error
}

// try runs job unless it has failed lately, and returns its latest outcome.
func (b *backoff) try(job func() error) error {
	if b.err != nil && time.Now().Before(b.next) {
		return b.err
	}
	b.err = job()
	if b.err == nil {
		b.pause = 0
		return nil
	}
	b.pause = min(max(2*b.pause, checkEvery), maxPause)
	b.next = time.Now().Add(b.pause)
	return b.err
}

// writeBack also rebuilds an index whose damage no caller is waiting on.
func (x *Index) writeBack() {
	tick := time.NewTicker(checkEvery)
	defer tick.Stop()
	defer func() {
		x.mu.Lock()
		defer x.mu.Unlock()
		x.progress.Broadcast() // nobody is left to wait for
	}()
	var writes, rebuilds backoff
	for {
		select {
		case <-x.life.Done():
			return
		case <-x.wake:
		case <-tick.C:
		}
		x.work.Lock()
		if !x.closed && x.base != nil {
			err := x.store.checkDisk(x.store.dir)
			if err == nil {
				err = writes.try(func() error { return x.flush(x.due()) })
			}
			x.report(err)
			if cause := x.base.damage(); cause != nil {
				_ = rebuilds.try(func() error { return x.healLocked(cause, 1) }) // reads report it
			}
		}
		x.work.Unlock()
	}
}

// due returns the size from which the active layer is worth writing out.
func (x *Index) due() int {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if x.unsaved >= saveAfter && x.stamp != nil {
		return 0
	}
	return writeSize
}

// Save stores the present state for an Open after a crash, as far as the disk allows.
func (x *Index) Save() {
	x.work.Lock()
	defer x.work.Unlock()
	if !x.closed && x.base != nil && x.store.checkDisk(x.store.dir) == nil {
		_ = x.flush(0) // a failure costs a crash more time, and writeBack reports it
	}
}

// flush writes out the frozen layer. If there is none, it first freezes the
// active one, provided that this has at least minSize bytes. It needs x.work.
func (x *Index) flush(minSize int) error {
	x.mu.Lock()
	if x.frozen == nil && x.active.size >= minSize {
		x.frozen, x.active, x.stable = x.active, newLayer(), nil
		x.frozenAt, x.unsaved = x.stamp, 0
		x.progress.Broadcast()
	}
	x.mu.Unlock()
	if x.frozen == nil {
		return nil
	}
	db := x.base.db
	if err := db.write(x.frozen); err != nil {
		return err
	}
	x.rebase(db.snapshot())
	x.compact()
	if x.frozenAt != nil && x.invalid == nil && x.base.damage() == nil && db.files.saveCatalog(x.frozenAt) == nil {
		db.keep.Store(true)
	}
	return nil
}

// compact only logs a failure, which loses nothing. The next flush retries. It
// needs x.work.
func (x *Index) compact() {
	if x.base.damage() != nil {
		return // it would only meet the damage again
	}
	if err := x.base.db.compactor.run(); err != nil && !errors.Is(err, ErrDamaged) {
		x.log.Warn().Err(x.store.describe(err)).Msg("cannot compact the index")
	}
}

// flushAll needs x.work.
func (x *Index) flushAll() (err error) {
	for err == nil && (x.frozen != nil || x.active.size > 0) {
		err = x.store.checkDisk(x.store.dir)
		if err == nil {
			err = x.flush(1)
		}
	}
	return err
}

// rebase moves readers to a snapshot that includes the frozen layer.
func (x *Index) rebase(next *snapshot) {
	x.mu.Lock()
	old := x.base
	x.base, x.frozen = next, nil
	x.mu.Unlock()
	old.release()
}

// refuses reports whether trouble with the disk makes Err fail. Only a disk that
// fills up does, which bounds the memory until room is made. Other trouble may
// never end, nor may a lack of room that the mount began with, so work goes on.
func (x *Index) refuses(trouble error) bool { return x.hadRoom && errors.Is(trouble, errLowDisk) }

// report makes the state of the disk known to Err and Wait. It needs x.work.
func (x *Index) report(err error) {
	x.mu.Lock()
	before := x.trouble
	x.trouble, x.hadRoom = err, x.hadRoom || err == nil
	x.progress.Broadcast()
	x.mu.Unlock()
	switch {
	case x.refuses(err) && !x.refuses(before):
		x.log.Error().Err(x.store.describe(err)).Msg("the index can take no more changes")
	case err != nil && before == nil:
		x.log.Warn().Err(x.store.describe(err)).Msg("keeping the index in memory until its disk can be written")
	case err == nil && before != nil:
		x.log.Info().Msg("the index's disk can be written again")
	}
}
