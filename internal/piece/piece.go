// Package piece rebuilds a node on a host that is not trusted. Each helper
// turns its own directory into a piece, which holds just the rows that the
// layout lets a watcher of that repair see, and the newcomer builds the node
// from pieces alone. Both stream. docs/format-pieces.md describes the bytes.
package piece

import (
	"errors"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/lrc"
)

// A recipe is the one way in which a node is rebuilt from pieces. Any other
// choice of rows could show more than the layout's random rows hide.
type recipe struct {
	*format.Scheme
	target format.NodeID
	plans  []*lrc.Plan // by the target's role; nil for one that it never has
	needed lrc.Set     // the positions that send a row of some frame
}

// newRecipe plans a repair as a helper's identity has it.
func newRecipe(helper *format.Identity, target format.NodeID) (*recipe, error) {
	if len(helper.Roster.Generations) > 1 {
		return nil, errors.New("a reshape or refresh is under way; mount the volume and let it end first")
	}
	scheme, err := format.NewScheme(helper.Volume, helper.Roster.Generations[0])
	if err != nil {
		return nil, fmt.Errorf("the layout that node %d names: %w", helper.Node, err)
	}
	code, from, to := scheme.Code, scheme.Position(helper.Node), scheme.Position(target)
	switch {
	case from < 0:
		return nil, fmt.Errorf("node %d is no longer part of its volume", helper.Node)
	case to < 0:
		return nil, control.UsageError(fmt.Sprintf("the volume has no node %d; it has %s", target, text.Nodes(scheme.Members)))
	}
	r := &recipe{Scheme: scheme, target: target, plans: make([]*lrc.Plan, scheme.Layout.Nodes)}
	group, turns := code.GroupNodes(code.Group(to)).Without(to), 1
	if scheme.Has(format.Rotation) {
		turns += group.Len()
	}
	for turn := range uint32(turns) {
		deal := scheme.Turn(turn)
		plan, err := code.Repairer(deal.RowsOf(group), r.wanted(deal))
		if err != nil {
			return nil, err
		}
		r.plans[deal.Role(to)], r.needed = plan, r.needed|deal.Holding(plan.Inputs())
	}
	if !group.Has(from) {
		return nil, control.UsageError(fmt.Sprintf("node %d cannot help to rebuild node %d; the pieces for that come from %s",
			helper.Node, target, text.Nodes(r.helpers())))
	}
	return r, nil
}

// wanted returns the target's rows in a frame.
func (r *recipe) wanted(deal format.Deal) []int {
	return deal.Rows(lrc.Set(0).With(r.Position(r.target)))
}

func (r *recipe) plan(deal format.Deal) *lrc.Plan { return r.plans[deal.Role(r.Position(r.target))] }

// rowsFrom returns the rows of a frame that a node sends, which may be none.
func (r *recipe) rowsFrom(id format.NodeID, f format.Frame) []int {
	deal, position := r.Deal(f), r.Position(id)
	return slices.DeleteFunc(slices.Clone(r.plan(deal).Inputs()), func(row int) bool { return deal.Holder(row) != position })
}

// helpers returns the nodes that send any row.
func (r *recipe) helpers() []format.NodeID { return r.IDs(r.needed) }

func (r *recipe) needs(id format.NodeID) bool { return r.needed.Has(r.Position(id)) }

func (r *recipe) isParity(id format.NodeID) bool { return !r.Code.IsData(r.Position(id)) }
