package format

import (
	"testing"

	"github.com/lrcfs/lrcfs/lrc"
)

func TestRolesStayInTheirGroupAndComeRoundEvenly(t *testing.T) {
	code, err := lrc.New(lrc.Layout{Local: lrc.Zigzag, Nodes: 9, GroupData: 3, GroupParity: 2, Dimension: 5, ExposedNodes: 1, Watched: lrc.WatchAny})
	if err != nil {
		t.Fatal(err)
	}
	s := &Scheme{Generation: NewGeneration(1, code, nil, FeaturesOf(2, true)), Code: code}
	const frames = 5 * 4 // the sizes of the two groups
	var played [9][9]int
	f := Frame{SegmentID{7, 3, KindData}, s.FirstFrame(), 32}
	for range frames {
		deal := s.Deal(f)
		for position := range played {
			role := deal.Role(position)
			played[position][role]++
			if holder := deal.Holder(role*code.Alpha() + 1); holder != position {
				t.Fatalf("node %d has role %d, whose rows are held by node %d", position, role, holder)
			}
		}
		f.Offset = uint32(s.Geometry(KindData).End(f))
	}
	for position, roles := range played {
		group := code.GroupNodes(code.Group(position))
		for role, count := range roles {
			if group.Has(role) && count != frames/group.Len() || !group.Has(role) && count != 0 {
				t.Errorf("node %d had role %d in %d of %d frames", position, role, count, frames)
			}
		}
	}
	f.Segment.Kind = KindCheckpoint
	if s.Deal(f) != s.Turn(0) {
		t.Error("metadata rotates")
	}
}
