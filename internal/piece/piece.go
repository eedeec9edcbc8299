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
	want   []int
	plan   *lrc.Plan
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
	r := &recipe{Scheme: scheme, target: target, want: scheme.Rows(lrc.Set(0).With(to))}
	group := code.GroupNodes(code.Group(to)).Without(to)
	if r.plan, err = code.Repairer(code.RowsOf(group), r.want); err != nil {
		return nil, err
	}
	if !group.Has(from) {
		return nil, control.UsageError(fmt.Sprintf("node %d cannot help to rebuild node %d; the pieces for that come from %s",
			helper.Node, target, text.Nodes(r.helpers())))
	}
	return r, nil
}

// rowsFrom returns the rows that a node sends.
func (r *recipe) rowsFrom(id format.NodeID) []int {
	position := r.Position(id)
	return slices.DeleteFunc(slices.Clone(r.plan.Inputs()), func(row int) bool { return row/r.Code.Alpha() != position })
}

// helpers returns the nodes that send any row.
func (r *recipe) helpers() []format.NodeID { return r.IDs(r.Holding(r.plan.Inputs())) }
