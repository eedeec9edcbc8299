package piece

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/text"
)

// ErrUneven means that the helpers do not all hold the same frames.
var ErrUneven = errors.New("the pieces do not cover the same data")

func uneven(how string) error {
	return fmt.Errorf("%w: %s\nMake them all again while the volume is unmounted. If a helper is behind or damaged, or the volume"+
		" crashed, --partial builds what they have in common, and the volume's own repair adds the rest", ErrUneven, how)
}

// match checks that the pieces are for one repair, and that none is missing.
func match(pieces []*reader) error {
	first := pieces[0]
	from := map[format.NodeID]*reader{}
	for _, p := range pieces {
		switch twin := from[p.helper.Node]; {
		case p.recipe.Volume != first.recipe.Volume:
			return fmt.Errorf("%s and %s are from different volumes", first.name, p.name)
		case !bytes.Equal(p.recipe.Append(nil), first.recipe.Append(nil)):
			return fmt.Errorf("the volume was reshaped or refreshed between %s and %s; make all the pieces again", first.name, p.name)
		case p.target != first.target:
			return fmt.Errorf("%s is for node %d, but %s is for node %d", first.name, first.target, p.name, p.target)
		case twin != nil:
			return fmt.Errorf("%s and %s are from the same node; give one piece from each of %s", twin.name, p.name, text.Nodes(p.recipe.helpers()))
		}
		from[p.helper.Node] = p
	}
	helpers := first.recipe.helpers()
	if missing := slices.DeleteFunc(slices.Clone(helpers), func(id format.NodeID) bool { return from[id] != nil }); len(missing) > 0 {
		return fmt.Errorf("no piece from %s was given; node %d is rebuilt from %s", text.Nodes(missing), first.target, text.Nodes(helpers))
	}
	return nil
}

// matchSegments checks that the helpers' files have the same names and sizes.
func matchSegments(pieces []*reader) error {
	for _, p := range pieces[1:] {
		if err := cmp.Or(covers(p, pieces[0]), covers(pieces[0], p)); err != nil {
			return err
		}
	}
	return nil
}

func covers(p, other *reader) error {
	for _, s := range other.segments {
		i, found := slices.BinarySearchFunc(p.segments, s, func(a, b segment) int { return a.id.Compare(b.id) })
		if !found || p.segments[i].size < s.size {
			return uneven(fmt.Sprintf("%s has less of segment %s than %s", p.name, s.id, other.name))
		}
	}
	return nil
}
