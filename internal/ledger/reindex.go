package ledger

import (
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
)

// The index rebuilds itself when it cannot read its files, inside whichever call
// meets the damage and under whatever locks that call holds. So each commit hands
// it a source that needs no lock. What the index cannot notice is entries that
// read well and are wrong. The commits' digests show those.

// errWrongIndex says that work has seen wrong entries, and must start again.
var errWrongIndex = errors.New("the index did not match the journal")

// source returns what rebuilds the index as of a commit.
func (l *Ledger) source(head format.Header, state summary) index.Source {
	return func(fresh *index.Index) error {
		_, err := l.replay(fresh, head, state.checkpoint)
		return err
	}
}

// reindex rebuilds the index as of the last commit. The caller holds
// l.committing, or is opening the ledger.
func (l *Ledger) reindex() error {
	var sum tally
	err := l.index.Rebuild(func(fresh *index.Index) (err error) {
		sum, err = l.replay(fresh, l.head, l.state.checkpoint)
		return err
	})
	if err == nil && sum != l.state.tally {
		// The index now holds exactly what the journal gave, so the recorded sum is wrong.
		l.log.Warn().Msg("an earlier commit was made from a damaged index; check the files that were changed then")
		l.state.tally = sum
	}
	if err != nil {
		return err
	}
	l.annotate(nil)
	return l.loadCounts(sum.all)
}

// distrust rebuilds an index that holds wrong entries. It returns the cause, or
// else why that failed.
func (l *Ledger) distrust(cause error) error {
	l.log.Warn().Err(cause).Msg("rebuilding the index from the nodes")
	l.committing.Lock()
	defer l.committing.Unlock()
	if err := l.reindex(); err != nil {
		return fmt.Errorf("the index is wrong, and cannot be rebuilt now: %w", err)
	}
	return cause
}

// despiteWrongIndex runs a job again if it has had the index rebuilt under it.
func despiteWrongIndex(job func() error) error {
	err := job()
	if errors.Is(err, errWrongIndex) {
		err = job()
	}
	return err
}

// CheckIndex reads the whole index from its disk, past every cache, and compares
// it with the digest in the last commit, and with the counts of live bytes. It rebuilds an index that fails.
func (l *Ledger) CheckIndex(ctx context.Context) (rebuilt bool, err error) {
	before := l.index.Rebuilds()
	// Every page on the disk is authenticated, so the digest can then be taken
	// through the caches: they hold the same bytes.
	err = l.index.Verify(ctx)
	if err == nil {
		err = despiteWrongIndex(func() error { return l.recount(ctx) })
	}
	if err != nil {
		err = fmt.Errorf("checking the index: %w", err)
	}
	return l.index.Rebuilds() != before, err
}

// recount holds the counts, which are kept as they change, against all the extents.
func (l *Ledger) recount(ctx context.Context) error {
	l.committing.Lock()
	c := l.viewWith(maps.Keys(l.live.segments))
	l.committing.Unlock()
	defer c.view.Close()
	err := l.walk(ctx, c, withExtents(func(key string, extents chunk) error {
		hash := xxhash.Sum64String(key)
		for _, e := range extents {
			uncount(c.counts, reference{e, hash})
		}
		return nil
	}))
	if err != nil {
		return err
	}
	return l.checkCounted(c.counts)
}
