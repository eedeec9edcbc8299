package ledger

import (
	"fmt"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
)

func (l *Ledger) readCommit(h format.Header) (summary, []index.Entry, error) {
	body, err := l.store.Body(h)
	if err != nil {
		return summary{}, nil, err
	}
	return parseCommit(body)
}

// since returns the commits that follow base, up to head.
func (l *Ledger) since(base format.Frame, head format.Header) ([]format.Header, error) {
	chain := []format.Header{head}
	for head.Previous != base {
		if head.Previous.Compare(base) < 0 || head.Previous.Compare(head.Frame) >= 0 {
			return nil, fmt.Errorf("commit %d does not descend from its checkpoint", head.Number)
		}
		var err error
		if head, err = l.store.Header(head.Previous.Segment, head.Previous.Offset); err != nil {
			return nil, fmt.Errorf("the journal: %w", err)
		}
		chain = append(chain, head)
	}
	slices.Reverse(chain)
	return chain, nil
}

// replay fills an empty index from the checkpoint and the journal.
func (l *Ledger) replay() error {
	start := time.Now()
	chain, err := l.since(l.state.checkpoint.base, l.head)
	if err != nil {
		return err
	}
	if err := l.fillIndex(chain, overlayBytes); err != nil {
		return err
	}
	var sum tally
	if err := l.index.Scan("", "", func(key string, value []byte) bool {
		sum.count(key, value, +1)
		return true
	}); err != nil {
		return err
	}
	if sum != l.state.tally {
		// The journal passed its tags, so it is the truth, and the sum is what erred.
		l.log.Warn().Msg("an earlier mount worked from a damaged index; check the files that it changed")
		l.state.tally = sum
	}
	l.log.Info().Int("commits", len(chain)).Dur("took", time.Since(start)).Msg("rebuilt the index from the nodes")
	return nil
}
