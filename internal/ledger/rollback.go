package ledger

import (
	"errors"
	"fmt"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/stripe"
)

// rollBack loads the best state that is left, and returns a salvage if that is not
// whole. head is the commit in force if that is known, and otherwise zero.
//
// The best is the newest commit that decodes, less the records that are lost on the
// way to it. An earlier state that is whole is better only if the newest has lost
// its entire checkpoint, or if one from before some time was asked for.
func (l *Ledger) rollBack(cause error, head format.Header, o Options) (*salvage, error) {
	newest := head.Number
	lossAt := func(commit format.Header, state summary) Loss {
		return Loss{Cause: cause, Number: commit.Number, Time: time.Unix(0, state.time), Commits: newest - commit.Number}
	}
	var damaged *history
	unreadable := map[format.Frame]bool{} // commits, and the ends of checkpoints
	for commit := range l.store.Commits() {
		if head.IsCommit() && commit.Frame.Compare(head.Frame) > 0 || unreadable[commit.Frame] {
			continue
		}
		newest = max(newest, commit.Number)
		state, _, err := l.readCommit(commit)
		tooLate := !o.Before.IsZero() && !time.Unix(0, state.time).Before(o.Before)
		if err != nil || tooLate || commit != head && !l.hasInlineData(commit) {
			continue
		}
		if l.usable(commit, state, unreadable) {
			if err := o.RollBack(lossAt(commit, state)); err != nil {
				return nil, err
			}
			return nil, l.load(commit, o.IndexDir)
		}
		if damaged == nil {
			damaged = new(l.assess(commit, state))
		}
		if o.Before.IsZero() && !damaged.checkpointGone {
			break
		}
	}
	if damaged == nil {
		return nil, errors.Join(cause, fmt.Errorf("no earlier state decodes: %w", stripe.ErrUnreadable))
	}
	loss := lossAt(damaged.tip(), damaged.state)
	loss.Skipped, loss.CheckpointStripes = damaged.skipped, damaged.lostStripes
	if err := o.RollBack(loss); err != nil {
		return nil, err
	}
	return l.salvage(*damaged, loss, o.Tree)
}

func (l *Ledger) inlineFrame(commit format.Header) format.Frame {
	return commit.Data(l.fleet.SchemeOf(commit.Frame.Segment).Geometry(format.KindJournal))
}

// hasInlineData reports whether a commit's inline data decodes, if it has any.
func (l *Ledger) hasInlineData(commit format.Header) bool {
	if commit.DataStripes == 0 {
		return true
	}
	_, err := l.store.ReadFrame(l.inlineFrame(commit))
	return err == nil
}

// usable reports whether a commit's checkpoint and all the commits between them decode.
func (l *Ledger) usable(commit format.Header, state summary, unreadable map[format.Frame]bool) bool {
	if unreadable[state.checkpoint.last] {
		return false
	}
	var err error
	// A commit that fails also rules out the later ones with the same checkpoint.
	var walked []format.Frame
	for h := commit; err == nil && h.Previous.Compare(state.checkpoint.base) > 0; {
		var earlier summary
		h, err = l.store.Header(h.Previous.Segment, h.Previous.Offset)
		if err == nil {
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
	entries, err := l.readCheckpoint(state.checkpoint)
	if err == nil {
		err = index.Drain(entries, func(string, []byte) bool { return true })
	}
	unreadable[state.checkpoint.last] = err != nil
	return err == nil
}
