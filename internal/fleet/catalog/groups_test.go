package catalog

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

func threeNodes(t *testing.T) (*Catalog, []*Node) {
	code, err := lrc.New(lrc.Layout{Local: lrc.MDS, Nodes: 3, GroupData: 2, GroupParity: 1, Dimension: 2, Watched: lrc.WatchAny})
	view := membership.NewView()
	if err == nil {
		err = view.Enact(format.Roster{Epoch: 30, Generations: []format.Generation{format.NewGeneration(10, code, []format.NodeID{0, 1, 2}, 0)}})
	}
	if err != nil {
		t.Fatal(err)
	}
	c, nodes := New(view), make([]*Node, 3)
	for i := range nodes {
		nodes[i] = NewNode(&membership.Location{}, nil)
		nodes[i].Present = true
		c.Add(nodes[i])
	}
	c.Seat(map[format.NodeID]*Node{0: nodes[0], 1: nodes[1], 2: nodes[2]})
	return c, nodes
}

func segment(i int) format.SegmentID {
	return format.SegmentID{Epoch: 20, Seq: uint32(i), Kind: format.KindData}
}

func TestGapsAndTotalsFollowEveryChange(t *testing.T) {
	c, nodes := threeNodes(t)
	rng, scheme := rand.New(rand.NewPCG(1, 1)), c.view.Newest()
	c.Reset(nil)
	for step := range 5000 {
		id, n, size := segment(rng.IntN(12)), nodes[rng.IntN(3)], int64(rng.IntN(3))
		switch rng.IntN(9) {
		case 0, 1:
			c.Set(Segment{ID: id, Length: size})
		case 2:
			n.DropFile(id)
		case 3:
			n.SetSuspicion(id, []string{"", "", "a test"}[size])
		case 4:
			n.Present = size > 0
		case 5:
			order := rng.Perm(3)
			c.Seat(map[format.NodeID]*Node{0: nodes[order[0]], 1: nodes[order[1]], 2: nodes[order[2]]})
		default:
			n.SetFile(id, size)
		}
		var got, want [12]lrc.Set
		var needed int64
		for s := range c.Segments() {
			_, sound := c.Holders(scheme, s.ID, s.Length)
			want[s.ID.Seq], needed = scheme.All()&^sound, needed+s.Length
		}
		for _, gap := range c.Gaps(func(Shortage) bool { return true }) {
			got[gap.ID.Seq] = scheme.All() &^ gap.Sound
		}
		if got != want || c.Needed(scheme) != needed || step%100 == 0 && !c.Recount() {
			t.Fatalf("step %d: the gaps are %v and not %v, with %d bytes and not %d", step, got, want, c.Needed(scheme), needed)
		}
	}
	nodes[0].Stored++
	if c.Recount() || !c.Recount() {
		t.Error("a wrong total is not found and corrected")
	}
}

func TestListingDoesNotUndoWhatHappensMeanwhile(t *testing.T) {
	c, nodes := threeNodes(t)
	n, grown, removed, made, vanished := nodes[0], segment(1), segment(2), segment(3), segment(4)
	c.Reset(map[format.SegmentID]int64{vanished: 5})
	for _, id := range []format.SegmentID{grown, removed, vanished} {
		n.SetFile(id, 5)
	}
	l := n.BeginListing(format.SegmentID{})
	n.SetFile(grown, 9)
	n.DropFile(removed)
	n.SetFile(made, 7)
	l.Add(grown, 5, nil)
	l.Add(removed, 5, nil)
	l.Complete()
	l.Close()
	got := []int64{n.Size(grown), n.Size(removed), n.Size(made), n.Size(vanished), n.Stored}
	if !slices.Equal(got, []int64{9, 0, 7, 0, 16}) || !l.Shrunk || !n.Listed {
		t.Errorf("the sizes are %v after %+v", got, l)
	}
}
