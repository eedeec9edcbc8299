package ledger

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// A tail is the commits that a saved index lacks, as after a crash.
type tail struct {
	sum     tally // of the entries that it has
	commits []format.Header
}

// findTail reports whether the journal leads from the state with a stamp to the head.
func (l *Ledger) findTail(stamp []byte) (t tail, found bool) {
	t.sum = l.state.tally
	saved := format.ReadFrame(wire.NewReader(stamp))
	if saved.IsZero() || saved.Compare(l.state.checkpoint.base) < 0 || saved.Compare(l.head.Frame) >= 0 {
		return t, false
	}
	commits, err := l.since(saved, l.head)
	if err != nil {
		return t, false
	}
	last := format.Header{Frame: saved}
	state, _, err := l.readCommit(last)
	if err != nil || !bytes.Equal(stamp, stampOf(last, state)) {
		return t, false
	}
	return tail{state.tally, commits}, true
}

// catchUp brings a saved index to the head, and loads its counts.
func (l *Ledger) catchUp(t tail) error {
	if len(t.commits) == 0 {
		l.annotate(nil) // so that it can rebuild itself
		return l.loadCounts(t.sum.all)
	}
	err := l.loadCounts(t.sum.all)
	for i := 0; i < len(t.commits) && err == nil; i++ {
		err = l.applyToSaved(t.commits[i], &t.sum)
	}
	switch {
	case err != nil:
		return fmt.Errorf("%w, and cannot be brought up to date: %w", errWrongIndex, err)
	case t.sum != l.state.tally:
		return fmt.Errorf("%w: its digest is not that of commit %d", errWrongIndex, l.head.Number)
	}
	l.log.Info().Int("commits", len(t.commits)).Msg("brought the index up to date from the journal")
	return nil
}

func (l *Ledger) applyToSaved(commit format.Header, sum *tally) error {
	var dropped []format.SegmentID
	err := l.applyCommit(l.index, commit, sum, func(e index.Entry, old []byte) {
		l.deriver.change(e.Key, old, e.Value, false)
		if e.Value == nil && strings.HasPrefix(e.Key, segmentPrefix) {
			id, _, _ := parseSegment(e.Key, old)
			dropped = append(dropped, id)
		}
	})
	l.index.Apply(l.deriver.finish(sum.all))
	return errors.Join(err, l.forgetReferrers(dropped, l.index.Apply))
}
