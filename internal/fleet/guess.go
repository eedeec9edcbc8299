package fleet

import (
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
)

// Guess stands in for Keep when the volume cannot be opened: it takes what the
// group of one node holds enough of to rebuild that node. It reports whether
// that is sure to be all that the node was ever sent.
func (f *Fleet) Guess(target format.NodeID) (complete bool, err error) {
	lengths, stored := map[format.SegmentID]int64{}, f.Stored()
	complete = true
	for _, s := range f.Schemes() {
		position := s.Position(target)
		if position < 0 {
			continue
		}
		conns, group := f.Connections(s), s.Code.GroupNodes(s.Code.Group(position))
		helpers, need := (group & conns.Alive()).Without(position), group.Len()-s.Layout.GroupParity
		if helpers.Len() < need {
			return false, fmt.Errorf("node %d needs %d more nodes of its group, and has %d: %s",
				target, need, helpers.Len(), f.Describe(s.IDs((group &^ helpers).Without(position))))
		}
		whole, _ := f.Witnesses(s, 0)
		complete = complete && !s.Code.Quorum(s.All()&^(helpers&whole))
		for _, id := range stored {
			if f.SchemeOf(id) != s {
				continue
			}
			var sizes []int64
			for _, i := range helpers.Nodes() {
				sizes = append(sizes, conns[i].Size(id))
				complete = complete && !conns[i].Unknown(id)
			}
			slices.Sort(sizes)
			if size := sizes[len(sizes)-need]; size > 0 && size <= format.MaxSegmentSize {
				lengths[id] = size
			}
			complete = complete && lengths[id] == sizes[len(sizes)-1]
		}
	}
	f.Keep(lengths)
	return complete, nil
}
