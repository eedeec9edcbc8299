package ledger

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/stripe"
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

// replay fills a fresh index with the state as of a commit, and reads it back.
// It returns the sum of what the nodes gave, and takes no lock.
func (l *Ledger) replay(fresh *index.Index, head format.Header, c checkpoint) (tally, error) {
	start := time.Now()
	chain, err := l.since(c.base, head)
	var given tally
	if err == nil {
		given, err = l.fillIndex(fresh, c, chain, overlayBytes)
	}
	if errors.Is(err, stripe.ErrUnreadable) {
		l.suspectMetadata()
	}
	if err != nil {
		return tally{}, err
	}
	var stored tally
	if err := fresh.Scan("", "", func(key string, value []byte) bool {
		stored.count(key, value, +1)
		return true
	}); err != nil {
		return tally{}, err
	}
	if stored != given {
		return tally{}, fmt.Errorf("%w: it does not hold what was put into it", index.ErrDamaged)
	}
	l.log.Info().Int("commits", len(chain)).Dur("took", time.Since(start)).Msg("rebuilt the index from the nodes")
	return given, nil
}
