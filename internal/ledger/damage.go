package ledger

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
)

// A Loss says what is given up when the newest state cannot be read whole.
type Loss struct {
	Cause   error     // why not
	Number  uint64    // of the last commit that is kept
	Time    time.Time // of that commit
	Commits uint64    // known to follow it; absent nodes may hold more

	Overwritten bool // what is lost is another history, of which nothing is left

	Skipped           []Skipped // commits before it that are wholly or partly lost
	CheckpointStripes int       // lost in every copy; a frame that cannot be found counts as one
}

// Skipped is a run of commits that cannot be read whole.
type Skipped struct {
	First, Last   uint64
	After, Before time.Time // the commits around them; After is zero if that is unknown
}

func (s Skipped) String() string {
	numbers := fmt.Sprintf("commit %d", s.First)
	if s.Last > s.First {
		numbers = fmt.Sprintf("commits %d to %d", s.First, s.Last)
	}
	if s.After.IsZero() {
		return fmt.Sprintf("%s (before %s)", numbers, s.Before.Format(time.RFC3339))
	}
	return fmt.Sprintf("%s (between %s and %s)", numbers, s.After.Format(time.RFC3339), s.Before.Format(time.RFC3339))
}

// Damaged reports whether the state that is kept lacks records.
func (loss Loss) Damaged() bool { return len(loss.Skipped) > 0 || loss.CheckpointStripes > 0 }

// String names no file, and so may be logged.
func (loss Loss) String() string {
	if loss.Overwritten {
		return "the changes that this host made after the copy was taken are given up"
	}
	var lost, clauses []string
	if loss.CheckpointStripes > 0 {
		lost = append(lost, fmt.Sprintf("%d of the checkpoint's stripes", loss.CheckpointStripes))
	}
	for _, s := range loss.Skipped {
		lost = append(lost, s.String())
	}
	if len(lost) > 0 {
		clauses = append(clauses, "what cannot be read of "+strings.Join(lost, ", ")+" is skipped")
	}
	when := loss.Time.Format(time.RFC3339)
	if loss.Damaged() && loss.Commits == 0 {
		return fmt.Sprintf("%s, and all else up to commit %d, of %s, is kept", clauses[0], loss.Number, when)
	}
	return strings.Join(append(clauses, fmt.Sprintf("every change after %s is given up (commit %d is kept, of %d known)",
		when, loss.Number, loss.Number+loss.Commits)), ", and ")
}

// A history is the way to a commit from its checkpoint, as far as it can be found.
type history struct {
	state summary
	parts []copies
	chain []format.Header // oldest first; a commit that cannot be found has only its number

	skipped        []Skipped
	lostStripes    int  // of the checkpoint
	checkpointGone bool // no stripe of it decodes
	longValues     bool // some record that can be read has one
}

func (h history) tip() format.Header { return h.chain[len(h.chain)-1] }

// assess reads all that leads to a commit, and notes what is missing.
func (l *Ledger) assess(tip format.Header, state summary) history {
	c := state.checkpoint
	h := history{state: state, parts: l.checkpointParts(c), chain: l.traceChain(c.base, tip), checkpointGone: !c.last.IsZero()}
	for _, frames := range h.parts {
		if len(frames) == 0 {
			h.lostStripes++
			continue
		}
		p := l.readPayload(frames)
		h.checkpointGone = h.checkpointGone && len(p.runs) == 0
		if len(p.runs) > 0 && p.runs[0].from == 0 {
			h.longValues = h.longValues || hasLongValue(wholeRecords(p.bytes[format.FrameSize:p.runs[0].to]))
		}
		if p.err != nil {
			stripe := max(l.store.Capacity(frames[0])/int(frames[0].Stripes), 1)
			h.lostStripes += max((len(p.bytes)-int(p.runs.bytes()))/stripe, 1)
		}
	}
	var last time.Time
	if base, _, err := l.readCommit(format.Header{Frame: c.base}); err == nil {
		last = time.Unix(0, base.time)
	}
	skipping := false
	for _, commit := range h.chain {
		s, entries, err := l.readCommit(commit)
		h.longValues = h.longValues || hasLongValue(entries)
		switch {
		case err == nil && skipping:
			h.skipped[len(h.skipped)-1].Before = time.Unix(0, s.time)
		case err != nil && skipping:
			h.skipped[len(h.skipped)-1].Last = commit.Number
		case err != nil:
			h.skipped = append(h.skipped, Skipped{First: commit.Number, Last: commit.Number, After: last})
		}
		last, skipping = time.Unix(0, s.time), err != nil
	}
	return h
}

// traceChain is since for a journal that has lost headers. The commit after a
// lost header gives its address, and the one before it is found by its number.
func (l *Ledger) traceChain(base format.Frame, tip format.Header) []format.Header {
	chain := []format.Header{tip}
	var all []format.Header // newest first, so that the latest of rivals wins
	for h := tip; h.Previous.Compare(base) > 0 && h.Previous.Compare(h.Frame) < 0; {
		previous, err := l.store.Header(h.Previous.Segment, h.Previous.Offset)
		if err == nil {
			chain, h = append(chain, previous), previous
			continue
		}
		headless := format.Header{Frame: h.Previous, Number: h.Number - 1}
		chain = append(chain, headless)
		if all == nil {
			all = slices.Collect(l.store.Commits())
		}
		h = commitBefore(all, headless, base)
		for number := headless.Number - 1; number > h.Number && number < headless.Number; number-- {
			chain = append(chain, format.Header{Number: number})
		}
		if h.Frame.Compare(base) <= 0 {
			break
		}
		chain = append(chain, h)
	}
	slices.Reverse(chain)
	return chain
}

// commitBefore returns the last known ancestor of a commit, from base on.
func commitBefore(all []format.Header, commit format.Header, base format.Frame) format.Header {
	for _, h := range all {
		if h.Frame.Compare(commit.Frame) < 0 && h.Frame.Compare(base) >= 0 && h.Number < commit.Number {
			return h
		}
	}
	if base.IsZero() {
		return format.Header{}
	}
	// The base's header is lost too, so at least one commit may lie between.
	return format.Header{Number: max(commit.Number, 2) - 2}
}
