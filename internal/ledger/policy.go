package ledger

import (
	"cmp"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
)

// This file is the compaction policy. It takes no lock and does no I/O;
// compact.go collects its figures and carries out its decisions.

const (
	// The share of a segment that must be live for a pass to leave it alone. The
	// idle one, with the garbage that decideUnasked lets build up, keeps the nodes
	// within 1.5 times the live data.
	keepBusy  = 0.5
	keepIdle  = 0.8
	keepFull  = 0.9
	keepAsked = 0.95

	// minGarbage is the least that is worth a pass.
	minGarbage = 256 << 10
	// idleGarbage is worth one on a volume of any size.
	idleGarbage = 64 << 20
	// A busy volume puts up with this much, since compaction competes with it.
	busyJournal = 16 << 20
	busyGarbage = 1 << 30
	// A rebuild of the index opens at most maxJournals files, or one for each
	// journalsPer bytes of a large checkpoint.
	maxJournals = 256
	journalsPer = 256 << 10

	// A round copies at most so much before it commits, which is all that a crash can
	// undo, and all that another round has to wait for.
	roundBytes    = 128 << 20
	roundPieces   = 32 << 10
	roundSegments = 256
)

// A trigger is a reason to consider compaction.
type trigger int

const (
	whenBusy trigger = iota // the background worker finds the volume in use
	whenIdle
	whenFull       // a write does not fit
	whenReserveLow // or removals have spent half of the reserve
	whenAsked
	whenStripesLost
	whenMigrating
	whenUnsafe // the checkpoint is unreadable, or has one copy
)

var keeps = [...]float64{keepBusy, keepIdle, keepFull, keepAsked}

// garbage is the dead bytes in the segments that are less live than each of keeps.
type garbage [len(keeps)]int64

func (g *garbage) count(s segmentUse, sign int64) {
	for i, keep := range keeps {
		if s.under(keep) {
			g[i] += sign * s.garbage()
		}
	}
}

func (g garbage) under(keep float64) int64 { return g[slices.Index(keeps[:], keep)] }

// counts are the figures that are cheap to poll. Sizes are in bytes of data.
type counts struct {
	version           uint64
	garbage           garbage
	journal           int64
	metadata, written int64 // the entries now, and in the last checkpoint
	checkpoint        checkpoint
	deleting          bool // a snapshot is half deleted
	suspected         bool
	failedReads       uint64 // of metadata
}

// figures are all that a decision depends on.
type figures struct {
	counts
	stored, free int64
	// pinned is what only a checkpoint can free: the journal since the last one,
	// with its inline data, and the entries in that one which have gone.
	pinned         int64
	journals       int    // segments since the checkpoint
	lost, lostSeen int    // segments with lost stripes: now, and at the last decision
	lossesShrank   bool   // fewer of their bytes are referred to since the last pass
	epoch          uint64 // of the newest generation
	lastPass       pass
}

// A pass is what is remembered of the last compaction that ran to its end.
type pass struct {
	keep      float64 // its policy's
	left      garbage // what it could not move
	tooLittle int64   // the raw free space, if that was why; otherwise 0
	inLost    int64   // the bytes that were then referred to in segments with lost stripes
}

// fresh returns the garbage that no pass as thorough as keep has put up with.
func (f figures) fresh(keep float64) int64 {
	if f.lastPass.keep < keep {
		return f.garbage.under(keep)
	}
	return f.garbage.under(keep) - f.lastPass.left.under(keep)
}

type action int

const (
	skip action = iota
	compact
)

// A policy says how hard one pass of compaction tries.
type policy struct {
	keep       float64 // segments with at least this share live are left alone
	seal       bool    // open segments are taken in too
	checkpoint bool
	before     uint64 // segments of earlier epochs must go
	desperate  bool   // space has run out, so nothing is kept for safety's sake
}

// decide says whether to compact, and how.
func decide(why trigger, f figures) (action, policy) {
	switch why {
	case whenBusy, whenIdle:
		return decideUnasked(why == whenIdle, f)
	case whenFull:
		if f.fresh(keepFull) >= minGarbage {
			return compact, policy{keep: keepFull, seal: true, desperate: true}
		}
	case whenReserveLow:
		// A call waits for no large checkpoint. Its reserve is large too, and lasts until the worker has written one.
		if f.pinned >= max(minGarbage, f.metadata) && f.metadata <= roundBytes {
			return compact, policy{keep: keepFull, seal: true, checkpoint: true, desperate: true}
		}
	case whenAsked:
		return compact, policy{keep: keepAsked, seal: true, checkpoint: true}
	case whenStripesLost:
		return compact, policy{seal: true}
	case whenMigrating:
		return compact, policy{seal: true, checkpoint: f.checkpoint.base.Segment.Epoch < f.epoch, before: f.epoch}
	case whenUnsafe:
		return compact, policy{checkpoint: true}
	}
	return skip, policy{}
}

// decideUnasked is thorough on a volume that is idle or short of room, and
// otherwise does only what it must.
func decideUnasked(idle bool, f figures) (action, policy) {
	limit := max(min(f.stored/20, idleGarbage), minGarbage)
	if !idle {
		limit = max(limit, f.free)
	}
	longJournal := f.journal > max(f.written, busyJournal) || int64(f.journals) > max(maxJournals, f.written/journalsPer)
	muchPinned := f.pinned > max(f.metadata/4, limit)
	muchGarbage := f.fresh(keepIdle) > limit
	mostlyGarbage := f.fresh(keepBusy) > max(f.stored/2, busyGarbage)
	thorough := idle || muchPinned || muchGarbage
	newLoss := f.lost > f.lostSeen
	lossMayBeDead := thorough && f.lost > 0 && f.lossesShrank

	p := policy{keep: keepBusy, seal: thorough || newLoss, checkpoint: longJournal || muchPinned}
	if thorough {
		p.keep = keepIdle
	}
	if p.checkpoint || muchGarbage || mostlyGarbage || newLoss || lossMayBeDead {
		return compact, p
	}
	return skip, policy{}
}

// A victim is a segment that a pass may empty.
type victim struct {
	id format.SegmentID
	segmentUse
	must bool   // however much of it is live
	from uint32 // the frames before this offset have been tried
}

// wanted reports whether a pass empties the segment, or at least looks closer.
func (v victim) wanted(p policy) bool { return v.must || v.dead() || v.under(p.keep) }

// rank puts first those that are surely the sparsest, and then the oldest.
func rank(victims []victim) {
	share := func(v victim) float64 { return float64(v.atMost()) / float64(max(v.size, 1)) }
	slices.SortFunc(victims, func(a, b victim) int { return cmp.Or(cmp.Compare(share(a), share(b)), a.id.Compare(b.id)) })
}

// roundOf returns how many of the ranked victims the next round looks at. They have at
// most so many live bytes, unless the first alone has more.
func roundOf(ranked []victim, bytes int64) (n int) {
	left := min(roundBytes, bytes) - ranked[0].atMost()
	for n = 1; n < min(len(ranked), roundSegments) && ranked[n].atMost() <= max(left, 0); n++ {
		left -= ranked[n].atMost()
	}
	return n
}
