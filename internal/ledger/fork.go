package ledger

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/stripe"
)

// A ForkError reports that the nodes hold several histories, each with commits
// that were acknowledged. Nothing is written or deleted until one is chosen.
type ForkError struct {
	// Ends has the time of each history's last commit, which is zero if that
	// cannot be read. History 1 is the first.
	Ends []time.Time
}

func (e *ForkError) Error() string {
	var b strings.Builder
	fmt.Fprintf(&b, "the nodes hold %d histories, as after two copies of them were both written to and then merged; nothing has been deleted", len(e.Ends))
	for i, end := range e.Ends {
		if end.IsZero() {
			fmt.Fprintf(&b, "\n  history %d cannot be read from these nodes; use the copy that it came from", i+1)
		} else {
			fmt.Fprintf(&b, "\n  history %d was last changed at %s", i+1, end.Format(time.RFC3339))
		}
	}
	b.WriteString("\nlrcfs mount --salvage --history N shows one and changes nothing. Copy out what you need of the others, " +
		"and then --accept-rollback --history N keeps that one and gives up the rest")
	return b.String()
}

// chooseHistory is called once a commit is loaded. If the nodes hold other
// histories too, it loads the one that o names, or fails and closes the index.
func (l *Ledger) chooseHistory(o Options) (err error) {
	tips, err := l.histories(o)
	choice := o.History
	if o.ReadOnly && o.NewestHistory {
		choice = max(choice, 1)
	}
	switch {
	case err != nil:
	case choice > len(tips):
		err = fmt.Errorf("there is no history %d: the nodes hold %d", choice, len(tips))
	case len(tips) == 1:
	case choice == 0 || !tips[choice-1].IsCommit():
		err = l.describeFork(tips)
	default:
		l.chosen = true
		if o.History == 0 {
			l.log.Warn().Msgf("showing history 1: %s", l.describeFork(tips))
		}
	}
	if err != nil {
		return errors.Join(err, l.index.Close(l.stamp()))
	}
	if choice > 1 {
		if err := l.index.Close(l.stamp()); err != nil {
			return err
		}
		if err := l.load(tips[choice-1], o.IndexDir); err != nil {
			return fmt.Errorf("history %d: %w", choice, err)
		}
	}
	if err := l.recallCapacities(); err != nil {
		return errors.Join(err, l.index.Close(nil))
	}
	return nil
}

// histories returns the last commit of each, the loaded one first.
func (l *Ledger) histories(o Options) ([]format.Header, error) {
	tips := []format.Header{l.head}
	hiatuses, err := l.hiatuses()
	switch {
	case err != nil:
		return nil, err
	case !o.Before.IsZero(): // an earlier state is only shown
		return tips, nil
	case len(hiatuses) == 0:
		return append(tips, l.store.UnrecordedRivals(l.state.checkpoint.base, l.head.Frame)...), nil
	}
	known := l.receipt.read()
	tips = append(tips, l.store.Rivals(hiatuses, known)...)
	if len(tips) == 1 {
		err = l.checkReceipt(known, hiatuses, o)
	}
	return tips, err
}

// checkReceipt refuses a history that never saw this host's last commit. A merge
// that overwrites files leaves no other trace of the history that it destroyed.
func (l *Ledger) checkReceipt(known format.Frame, hiatuses []format.Hiatus, o Options) error {
	inside := format.Frame{Segment: known.Segment, Offset: known.Offset + 1}
	if known.IsZero() || !slices.ContainsFunc(hiatuses, func(h format.Hiatus) bool { return h.Covers(inside) }) {
		return nil
	}
	cause := fmt.Errorf("%w: this host made a commit (%s) that the nodes' history lacks; a copy may have been written over them",
		stripe.ErrRollback, known)
	if o.RollBack == nil {
		return cause
	}
	return o.RollBack(Loss{Cause: cause, Number: l.head.Number, Time: time.Unix(0, l.state.time), Overwritten: true})
}

func (l *Ledger) describeFork(tips []format.Header) *ForkError {
	fork := &ForkError{Ends: make([]time.Time, len(tips))}
	for i, tip := range tips {
		if !tip.IsCommit() {
			continue
		}
		if state, _, err := l.readCommit(tip); err == nil {
			fork.Ends[i] = time.Unix(0, state.time)
		}
	}
	return fork
}
