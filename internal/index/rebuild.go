package index

import (
	"context"
	"errors"
	"fmt"
	"syscall"
)

const (
	// diskRebuilds is how often one call rebuilds the index on its disk, before
	// it gives that disk up and rebuilds in memory.
	diskRebuilds = 2
	// maxSources is how many successive states one rebuild tries.
	maxSources = 3
)

var errDistrusted = fmt.Errorf("%w: it does not hold what it should", ErrDamaged)

// A Source fills a fresh index with one state. It is called by whoever meets
// damage, so it must take no lock that a caller of the index may hold. If it
// finds that the new index does not read back right, it returns ErrDamaged.
type Source func(fresh *Index) error

// unanswerable makes EIO the errno of a read, whatever has failed the rebuild.
func unanswerable(err error) error {
	return fmt.Errorf("%w: the index cannot be rebuilt now: %w", syscall.EIO, err)
}

// Rebuild replaces contents that are missing or known to be wrong with those of
// a source, which must give the present state. Readers wait meanwhile. After an
// error the files are as they were, and each read tries to rebuild.
func (x *Index) Rebuild(source Source) error {
	x.work.Lock()
	defer x.work.Unlock()
	if x.closed {
		return errClosed
	}
	x.mu.Lock()
	x.invalid = errDistrusted
	x.mu.Unlock()
	return x.rebuild(x.store, source)
}

// Rebuilds counts the times that the index has been rebuilt from a source.
func (x *Index) Rebuilds() uint64 { return x.rebuilds.Load() }

// Verify reads all the index's files from the disk, past every cache, and
// rebuilds it if any byte is wrong.
func (x *Index) Verify(ctx context.Context) error {
	s := x.state()
	err := s.invalid
	if err == nil && s.base != nil {
		err = s.base.db.files.verify(ctx)
	}
	s.base.release()
	if errors.Is(err, ErrDamaged) {
		return x.heal(s.generation, err, 1)
	}
	return err
}

// heal rebuilds the index, unless the generation that was found damaged has
// been replaced already. failures counts how often the caller has met damage.
func (x *Index) heal(generation uint64, cause error, failures int) error {
	if failures > diskRebuilds+2 { // memory cannot be damaged so often
		return cause
	}
	earlier := x.failedRebuild.Load()
	x.work.Lock()
	defer x.work.Unlock()
	switch latest := x.failedRebuild.Load(); {
	case x.closed:
		return errClosed
	case x.generation != generation:
		return nil
	case latest != earlier: // callers that wait together share one attempt
		return *latest
	}
	return x.healLocked(cause, failures)
}

// healLocked needs x.work.
func (x *Index) healLocked(cause error, failures int) error {
	x.mu.RLock()
	hasSource := x.source != nil
	x.mu.RUnlock()
	if !hasSource {
		return cause
	}
	if x.warned != x.generation+1 {
		x.warned = x.generation + 1
		x.log.Warn().Err(x.store.describe(cause)).Msg("rebuilding the index from the nodes")
	}
	return x.rebuild(x.storeAfter(failures), nil)
}

// storeAfter says where to rebuild for a call that has met damage so often.
func (x *Index) storeAfter(failures int) store {
	x.mu.RLock()
	defer x.mu.RUnlock()
	s := x.store
	if failures > diskRebuilds {
		s.dir = ""
	}
	return s
}

// rebuild uses the index's own source if given none. It needs x.work.
func (x *Index) rebuild(s store, source Source) error {
	for tries := 1; ; tries++ {
		x.mu.Lock()
		x.missed = newLayer()
		version, from := x.version, source
		if from == nil {
			from = x.source
		}
		x.mu.Unlock()

		err := x.replace(s, from)
		if err == nil {
			x.rebuilds.Add(1)
			return nil
		}
		// What an older state is rebuilt from may have been deleted meanwhile.
		x.mu.RLock()
		superseded := x.version != version
		x.mu.RUnlock()
		if !superseded || tries == maxSources {
			x.failedRebuild.Store(&err)
			return err
		}
	}
}

// replace builds an index and takes over its contents, with the changes in
// x.missed on top. Only then does it delete the old files. It needs x.work.
func (x *Index) replace(s store, source Source) error {
	next, err := x.build(s, source)
	if err != nil {
		x.mu.Lock()
		x.missed = nil
		x.mu.Unlock()
		return err
	}
	next.halt()

	x.mu.Lock()
	old := x.base
	x.active, x.stable, x.frozen, x.base = next.active, nil, next.frozen, next.base
	x.missed.tree.Ascend(func(e Entry) bool {
		x.set(e)
		return true
	})
	x.missed, x.invalid, x.fresh = nil, nil, false
	x.frozenAt, x.unsaved = nil, saveAfter
	x.generation++
	x.mu.Unlock()

	var trouble error
	if x.base != nil {
		trouble = s.checkDisk(s.dir)
	}
	x.report(trouble)
	if old != nil {
		old.db.keep.Store(false)
		removeAll(old.db.files.dir, x.log) // views that still need it rebuild their own
		old.release()
	}
	return nil
}

// build returns a new index that has been filled and read back. If the disk does
// not return what was written, it builds one in memory.
func (x *Index) build(s store, source Source) (*Index, error) {
	if source == nil {
		return nil, ErrDamaged
	}
	db, err := s.create()
	if err != nil {
		return nil, err
	}
	next := start(x.life, s, db, true)
	err = source(next)
	if err == nil {
		err = next.Verify(x.life)
	}
	if err == nil {
		return next, nil
	}
	_ = next.Close(nil) // nothing is saved
	if !errors.Is(err, ErrDamaged) || s.dir == "" {
		return nil, err
	}
	x.log.Warn().Err(s.describe(err)).Msg("a new index does not read back; keeping it in memory until the next mount")
	s.dir = ""
	return x.build(s, source)
}
