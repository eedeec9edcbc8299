package ledger

import (
	"errors"
	"fmt"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/stripe"
)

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
		if unreadable[commit.Frame] {
			continue
		}
		state, _, err := l.readCommit(commit)
		if err != nil || !o.Before.IsZero() && !time.Unix(0, state.time).Before(o.Before) || !l.usable(commit, state, unreadable) {
			continue
		}
		if err := o.RollBack(Loss{cause, newest - commit.Number, time.Unix(0, state.time)}); err != nil {
			return err
		}
		return l.load(commit, o.IndexDir)
	}
	return errors.Join(cause, fmt.Errorf("no earlier state decodes: %w", stripe.ErrUnreadable))
}

// usable reports whether a commit's file bytes, its checkpoint and all the
// commits between them decode.
func (l *Ledger) usable(commit format.Header, state summary, unreadable map[format.Frame]bool) bool {
	if unreadable[state.checkpoint.last] {
		return false
	}
	var err error
	if data := commit.Data(l.fleet.SchemeOf(commit.Frame.Segment).Geometry(format.KindJournal)); !data.IsZero() {
		_, err = l.store.ReadFrame(data)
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
		return false
	}
	next, err := l.readCheckpoint(state.checkpoint)
	for more := true; more && err == nil; {
		var entries []index.Entry
		entries, err = next()
		more = len(entries) > 0
	}
	unreadable[state.checkpoint.last] = err != nil
	return err == nil
}
