package catalog

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// The roster's epoch is 30. Each segment has 100 bytes.
var segments = map[string]format.SegmentID{
	"dead":   {Epoch: 21, Seq: 1, Kind: format.KindData},
	"live":   {Epoch: 22, Seq: 1, Kind: format.KindData},
	"failed": {Epoch: 23, Seq: 1, Kind: format.KindData},
	"future": {Epoch: 31, Seq: 1, Kind: format.KindData},
}

// A sweepCase has a catalog of the segment "live" alone.
type sweepCase struct {
	name  string
	files []string // by node; "away" for one that is absent
	force bool

	uncommitted bool // this process has made no commit yet
	unjoined    bool // nor recorded its epoch
	reshaping   bool // node 2 leaves, and node 3 joins
	suspect     bool // node 0's copy of "live"
	unlisted    bool // node 0 is still being listed
	lost        bool // "live" has stripes beyond repair
	lostBefore  bool
	hiatus      *format.Hiatus

	deleted string // node:segment
	kept    int64
}

var sweepCases = []sweepCase{
	{name: "dead segments go", files: []string{"live dead", "live failed", "live"}, deleted: "0:dead 1:failed"},
	{name: "a later writer's stay", files: []string{"live future", "live", "live"}, force: true},
	{name: "nothing goes before our own commit", files: []string{"live dead", "live", "live"}, force: true, uncommitted: true, kept: 100},
	{name: "nor before our epoch is recorded", files: []string{"live dead", "live", "live"}, force: true, unjoined: true, kept: 100},
	{name: "nor without a quorum", files: []string{"live dead", "away", "away"}, force: true, kept: 100},
	{name: "nor while a node is away", files: []string{"live dead", "live", "away"}, kept: 100},
	{name: "nor while one lacks a segment", files: []string{"live dead", "live", "dead"}, kept: 200},
	{name: "nor while a copy is suspect", files: []string{"live dead", "live", "live"}, suspect: true, kept: 100},
	{name: "nor while one is being listed", files: []string{"live dead", "live", "live"}, unlisted: true, kept: 100},
	{name: "unless space has run out", files: []string{"live dead", "dead", "away"}, force: true, deleted: "0:dead 1:dead"},
	{name: "what is older than a loss stays", files: []string{"live dead failed", "live", "live"}, lost: true, deleted: "0:failed", kept: 100},
	{name: "all stays until a scrub has placed a loss", files: []string{"live dead failed", "live", "live"}, lostBefore: true, kept: 200},
	{name: "a loss yields to force", files: []string{"live dead", "live", "live"}, lost: true, force: true, deleted: "0:dead"},
	{
		name: "another history's stay", files: []string{"live dead failed", "live", "live"},
		hiatus: &format.Hiatus{Previous: 22, Epoch: 30}, deleted: "0:dead", kept: 100,
	},
	{name: "a node that leaves keeps its files", files: []string{"live dead", "live", "dead", "live"}, reshaping: true, deleted: "0:dead"},
	{name: "unless its space is needed", files: []string{"live", "live", "dead", "live"}, reshaping: true, force: true, deleted: "2:dead"},
}

func TestSweep(t *testing.T) {
	for _, c := range sweepCases {
		t.Run(c.name, func(t *testing.T) {
			deleted, kept := c.sweep(t)
			slices.Sort(deleted)
			if got := strings.Join(deleted, " "); got != c.deleted || kept != c.kept {
				t.Errorf("it deletes %q and keeps %d bytes, want %q and %d", got, kept, c.deleted, c.kept)
			}
		})
	}
}

func (c sweepCase) sweep(t *testing.T) (deleted []string, kept int64) {
	code, err := lrc.New(lrc.Layout{Local: lrc.MDS, Nodes: 3, GroupData: 2, GroupParity: 1, Dimension: 2, Watched: lrc.WatchAny})
	if err != nil {
		t.Fatal(err)
	}
	roster := format.Roster{Epoch: 30, Generations: []format.Generation{format.NewGeneration(10, code, []format.NodeID{0, 1, 2}, 0)}}
	if c.reshaping {
		roster.Generations = append(roster.Generations, format.NewGeneration(20, code, []format.NodeID{0, 1, 3}, 0))
	}
	view := membership.NewView()
	if err := view.Enact(roster); err != nil {
		t.Fatal(err)
	}
	catalog := New(view)
	catalog.Seat(c.nodes(catalog))
	catalog.Committed, catalog.LostBefore = !c.uncommitted, c.lostBefore
	catalog.Reset(nil)
	catalog.Set(Segment{ID: segments["live"], Length: 100, Lost: c.lost})
	if c.hiatus != nil {
		catalog.Hiatuses = []format.Hiatus{*c.hiatus}
	}
	plan := catalog.PlanSweep(c.force, func(*Node) bool { return true })
	for member, ids := range plan.Delete {
		for name, id := range segments {
			if slices.Contains(ids, id) {
				deleted = append(deleted, fmt.Sprint(member, ":", name))
			}
		}
	}
	if plan.Freed != int64(100*len(deleted)) {
		t.Errorf("%d files go, and %d bytes", len(deleted), plan.Freed)
	}
	return deleted, plan.Kept
}

func (c sweepCase) nodes(catalog *Catalog) map[format.NodeID]*Node {
	nodes := map[format.NodeID]*Node{}
	for i, names := range c.files {
		n := NewNode(&membership.Location{}, nil)
		catalog.Add(n)
		n.Present, n.Listed = names != "away", !c.unlisted || i > 0
		for name := range strings.FieldsSeq(names) {
			n.SetFile(segments[name], 100)
		}
		if !c.unjoined {
			n.Joined = 30
		}
		nodes[format.NodeID(i)] = n
	}
	if c.suspect {
		nodes[0].SetSuspicion(segments["live"], "a test")
	}
	return nodes
}
