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

// replay fills an empty index from the checkpoint and the journal.
func (l *Ledger) replay() error {
	start := time.Now()
	chain, err := l.since(l.state.checkpoint.base, l.head)
	if err != nil {
		return err
	}
	next, err := l.readCheckpoint(l.state.checkpoint)
	if err == nil {
		err = l.index.Load(next)
	}
	if err != nil {
		return err
	}
	for _, commit := range chain {
		_, entries, err := l.readCommit(commit)
		if err != nil {
			return err
		}
		l.index.Apply(entries)
		l.index.Wait()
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

// A Loss says what going back to an older state gives up.
type Loss struct {
	Cause   error     // why the newest state is out of reach
	Commits uint64    // known to follow the state that is kept; absent nodes may hold more
	Time    time.Time // of the state that is kept
}

func (loss Loss) String() string {
	return fmt.Sprintf("every change after %s is given up (%d known commits)", loss.Time.Format(time.RFC3339), loss.Commits)
}

// rollBack loads the newest commit whose whole history decodes.
func (l *Ledger) rollBack(cause error, o Options) error {
	var newest uint64
	unreadable := map[format.Frame]bool{} // commits, and the ends of checkpoints
	for commit := range l.store.Commits() {
		newest = max(newest, commit.Number)
		state, ok := l.usable(commit, unreadable)
		if !ok {
			continue
		}
		if err := o.RollBack(Loss{cause, newest - commit.Number, time.Unix(0, state.time)}); err != nil {
			return err
		}
		return l.load(commit, o.IndexDir)
	}
	return errors.Join(cause, fmt.Errorf("no earlier state decodes either: %w", stripe.ErrUnreadable))
}

// usable reports whether a commit, its checkpoint and all between them decode.
func (l *Ledger) usable(commit format.Header, unreadable map[format.Frame]bool) (summary, bool) {
	if unreadable[commit.Frame] {
		return summary{}, false
	}
	state, _, err := l.readCommit(commit)
	if err != nil || unreadable[state.checkpoint.last] {
		return summary{}, false
	}
	// A fault rules out every commit met on the way to it that has the same base.
	var walked []format.Frame
	for h := commit; err == nil && h.Previous.Compare(state.checkpoint.base) > 0; {
		var earlier summary
		if h, err = l.store.Header(h.Previous.Segment, h.Previous.Offset); err == nil {
			earlier, _, err = l.readCommit(h)
		}
		if err == nil && earlier.checkpoint == state.checkpoint {
			walked = append(walked, h.Frame)
		}
	}
	if err != nil {
		for _, f := range walked {
			unreadable[f] = true
		}
		return summary{}, false
	}
	next, err := l.readCheckpoint(state.checkpoint)
	for more := true; more && err == nil; {
		var entries []index.Entry
		entries, err = next()
		more = len(entries) > 0
	}
	unreadable[state.checkpoint.last] = err != nil
	return state, err == nil
}
