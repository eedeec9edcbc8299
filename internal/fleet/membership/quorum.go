package membership

import (
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// Positions returns those of a generation's nodes that count.
func Positions(s *format.Scheme, counts func(format.NodeID) bool) (set lrc.Set) {
	for i, id := range s.Members {
		if counts(id) {
			set = set.With(i)
		}
	}
	return set
}

// Quorum reports whether the nodes that count may write: they are a quorum of every
// generation, and no other writer has been seen. If they are too few, it also
// returns the other nodes of that generation.
func (v *View) Quorum(counts func(format.NodeID) bool) (ok bool, missing []format.NodeID) {
	for _, s := range v.Schemes {
		if have := Positions(s, counts); !s.Code.Quorum(have) {
			return false, s.IDs(s.All() &^ have)
		}
	}
	return !v.Fence.Raised, nil
}

// MeetsEveryQuorum reports whether each quorum has one of the given positions.
func MeetsEveryQuorum(s *format.Scheme, positions lrc.Set) bool {
	return !s.Code.Quorum(s.All() &^ positions)
}
