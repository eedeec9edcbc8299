package ledger

import (
	"cmp"
	"slices"

	"github.com/lrcfs/lrcfs/internal/fleet"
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

	// minGarbage is the least that is worth a pass over the index.
	minGarbage = 256 << 10
	// idleGarbage is worth one on a volume of any size, unless its index is huge.
	idleGarbage = 64 << 20
	// A busy volume puts up with this much, since compaction competes with it.
	busyJournal = 16 << 20
	busyGarbage = 1 << 30
	// maxJournals bounds the files that a rebuild of the index opens.
	maxJournals = 256
	// roundBytes is the most that is copied before the old copies are dropped.
	roundBytes = 1 << 30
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

// counts are the figures that are cheap to poll. Sizes are in bytes of data.
type counts struct {
	version           uint64
	garbage, journal  int64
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
	epoch          uint64 // of the newest generation
	lastPass       pass
}

// A pass is what is remembered of the last compaction that ran to its end.
type pass struct {
	keep   float64 // its policy's
	left   int64   // the garbage that it put up with
	unsure bool    // a crash left garbage that nothing has counted yet
}

// fresh returns the garbage that no pass as thorough as keep has put up with.
func (f figures) fresh(keep float64) int64 {
	if f.lastPass.keep < keep {
		return f.garbage
	}
	return f.garbage - f.lastPass.left
}

type action int

const (
	skip    action = iota
	measure        // only count the garbage, which may lead to another decision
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
		// Before this mount's first pass, the count lacks what earlier ones put up with.
		if f.lastPass.unsure || f.lastPass.keep == 0 || f.fresh(keepFull) >= minGarbage {
			return compact, policy{keep: keepFull, seal: true, desperate: true}
		}
	case whenReserveLow:
		if f.pinned >= max(minGarbage, f.metadata) { // a checkpoint frees more than it takes
			return compact, policy{keep: keepFull, seal: true, checkpoint: true, desperate: true}
		}
	case whenAsked:
		return compact, policy{keep: keepAsked, seal: true, checkpoint: true}
	case whenStripesLost:
		return compact, policy{seal: true}
	case whenMigrating:
		return compact, policy{seal: true, checkpoint: true, before: f.epoch}
	case whenUnsafe:
		return compact, policy{checkpoint: true}
	}
	return skip, policy{}
}

// decideUnasked is thorough on a volume that is idle or short of room, and
// otherwise does only what it must.
func decideUnasked(idle bool, f figures) (action, policy) {
	limit := max(min(f.stored/20, max(16*f.metadata, idleGarbage)), minGarbage)
	if !idle {
		limit = max(limit, f.free)
	}
	longJournal := f.journal > max(f.written, busyJournal) || f.journals > maxJournals
	muchPinned := f.pinned > max(f.metadata/4, limit)
	muchGarbage := f.fresh(keepIdle) > limit
	mostlyGarbage := f.fresh(keepBusy) > max(f.stored/2, busyGarbage)
	thorough := idle || muchPinned || muchGarbage
	newLoss := f.lost > f.lostSeen
	lossMayBeDead := thorough && f.lost > 0 && f.fresh(keepIdle) > 0

	p := policy{keep: keepBusy, seal: thorough || newLoss, checkpoint: longJournal || muchPinned}
	if thorough {
		p.keep = keepIdle
	}
	switch {
	case p.checkpoint, muchGarbage, mostlyGarbage, newLoss, lossMayBeDead:
		return compact, p
	case idle && f.lastPass.unsure:
		return measure, p
	}
	return skip, policy{}
}

// A victim is a segment that a pass may empty.
type victim struct {
	fleet.Segment
	size, live int64
	must       bool // however much of it is live
}

func (v victim) garbage() int64 { return max(v.size-v.live, 0) }

// findings are what a live set says of the segments.
type findings struct {
	live    liveSet
	dead    []format.SegmentID // closed, and nothing refers to them
	freed   int64              // by dropping those
	sparse  []victim
	garbage int64 // in all but the dead
	thin    int64 // the part of it in segments that even an idle pass leaves alone
}

// classify says which segments a pass drops, and which it empties.
func classify(segments []victim, p policy) (found findings) {
	for _, v := range segments {
		if v.live == 0 && !v.Open {
			found.dead = append(found.dead, v.ID)
			found.freed += v.garbage()
			continue
		}
		found.garbage += v.garbage()
		v.must = v.Lost || v.ID.Epoch < p.before
		if v.must || float64(v.live) < p.keep*float64(v.size) {
			found.sparse = append(found.sparse, v)
		}
		if !v.must && float64(v.live) >= keepIdle*float64(v.size) {
			found.thin += v.garbage()
		}
	}
	return found
}

// rankVictims puts the sparsest first, and returns their live bytes and whether
// to copy any. The copy ends in a padded stripe, so a smaller gain is none.
func rankVictims(sparse []victim, padding int64) (live int64, worth bool) {
	slices.SortFunc(sparse, func(a, b victim) int {
		return cmp.Compare(float64(a.live)/float64(a.size), float64(b.live)/float64(b.size))
	})
	var size int64
	for _, v := range sparse {
		live, size = live+v.live, size+v.size
	}
	return live, size-live > padding || slices.ContainsFunc(sparse, func(v victim) bool { return v.must })
}

// pickRound returns the first of the ranked victims that fit in one round, oldest first.
func pickRound(ranked []victim, live, room, free int64) (round []format.SegmentID) {
	left := min(room, max(roundBytes, live/8, ranked[0].live), max(free/2, ranked[0].live))
	for _, v := range ranked {
		if v.live <= left {
			round = append(round, v.ID)
			left -= v.live
		}
	}
	slices.SortFunc(round, format.SegmentID.Compare)
	return round
}
