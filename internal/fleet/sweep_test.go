package fleet

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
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
	generations := first
	if c.reshaping {
		generations = reshaping
	}
	var nodes []node.Node
	var mems []*nodetest.Mem
	for i, names := range c.files {
		n := nodetest.NewMem(locationOf(i))
		n.SetFile(format.IdentityName, shown{node: format.NodeID(i), epoch: 30, generations: generations}.identity().Bytes())
		for name := range strings.FieldsSeq(names) {
			n.SetFile(segments[name].String(), make([]byte, 100))
		}
		n.SetOffline(names == "away")
		nodes, mems = append(nodes, n), append(mems, n)
	}
	f := New(nodes, Options{})
	defer f.Close()
	if _, err := f.Elect(); err != nil {
		t.Fatal(err)
	}
	if _, err := f.Trust(genuine); err != nil {
		t.Fatal(err)
	}
	f.Keep(map[format.SegmentID]int64{segments["live"]: 100})
	f.SetLost(segments["live"], c.lost)
	if !c.unjoined {
		_ = f.Record(f.Roster()) // which fails where there is no quorum
	}
	if !c.uncommitted {
		f.AllowSweep()
	}
	if c.suspect {
		f.Links(f.Newest())[0].Suspect(segments["live"], "a test")
	}
	if c.hiatus != nil {
		f.Spare([]format.Hiatus{*c.hiatus})
	}
	f.lostBefore = c.lostBefore
	_, kept, err := f.Sweep(c.force)
	if err != nil {
		t.Fatal(err)
	}
	for i, names := range c.files {
		for name := range strings.FieldsSeq(names) {
			if mems[i].Files()[segments[name].String()] == nil {
				deleted = append(deleted, fmt.Sprint(i, ":", name))
			}
		}
	}
	return deleted, kept
}
