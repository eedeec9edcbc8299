package ledger

// This presents the decisions of the callers of compact as one function.

type trigger int

const (
	whenBusy trigger = iota
	whenIdle
	whenFull
	whenReserveLow
	whenAsked
	whenStripesLost
	whenMigrating
	whenUnsafe
)

type action int

const (
	skip action = iota
	measure
	compact
)

type counts = waste

type figures struct {
	counts
	stored, pinned, free     int64
	journals, lost, lostSeen int
	epoch                    uint64
	lastPass                 pass
}

func decide(why trigger, f figures) (action, policy) {
	h := holdings{f.stored, f.pinned, f.journals, f.lost}
	switch why {
	case whenBusy, whenIdle:
		p, due := duePolicy(f.counts, h, f.lastPass, f.lostSeen, f.free, why == whenIdle)
		if due || p.checkpoint {
			return compact, p
		}
		if why == whenIdle && f.lastPass.unsure {
			return measure, p
		}
	case whenFull:
		if worthReclaiming(f.lastPass, f.counts) {
			return compact, policy{keep: keepFull, seal: true, desperate: true}
		}
	case whenReserveLow:
		if worthUnpinning(f.counts, h) {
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
