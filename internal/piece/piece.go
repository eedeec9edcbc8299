// Package piece rebuilds a node on a host that is not trusted. Each helper
// turns its own directory into a piece, which holds just the rows that the
// layout lets a watcher of that repair see, and the newcomer builds the node
// from pieces alone. Both stream. docs/format-pieces.md describes the bytes.
package piece

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// A RequestError is the caller's mistake, and no fault of a node or a piece.
type RequestError string

func (e RequestError) Error() string { return string(e) }

// Usage marks the error for the exit code.
func (RequestError) Usage() bool { return true }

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
		return nil, RequestError(fmt.Sprintf("the volume has no node %d; it has %s", target, list(scheme.Members)))
	}
	r := &recipe{Scheme: scheme, target: target, want: scheme.Rows(lrc.Set(0).With(to))}
	group := code.GroupNodes(code.Group(to)).Without(to)
	if r.plan, err = code.Repairer(code.RowsOf(group), r.want); err != nil {
		return nil, err
	}
	if !group.Has(from) {
		return nil, RequestError(fmt.Sprintf("node %d cannot help to rebuild node %d; the pieces for that come from %s",
			helper.Node, target, list(r.helpers())))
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

func list(ids []format.NodeID) string {
	if len(ids) == 1 {
		return fmt.Sprint("node ", ids[0])
	}
	return "nodes " + strings.ReplaceAll(strings.Trim(fmt.Sprint(ids), "[]"), " ", ", ")
}
