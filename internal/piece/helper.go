package piece

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/lrc"
)

// ErrUnprotected means that the layout does not hide the volume from someone
// who sees the pieces asked for.
var ErrUnprotected = errors.New("the pieces could reveal files")

// A Helper is a node that has agreed to give a piece.
type Helper struct {
	node   node.Node
	recipe *recipe
	head   head
}

// Open prepares the piece that n gives to rebuild target. Unless the newcomer
// is trusted, it refuses a repair that the layout does not protect, and records
// any other durably. n stays locked until the caller closes it.
func Open(n node.Node, target format.NodeID, trusted bool) (*Helper, error) {
	identity, err := identify(n)
	if err != nil {
		return nil, err
	}
	r, err := newRecipe(identity, target)
	if err != nil {
		return nil, err
	}
	h := &Helper{n, r, head{target: target, helper: identity}}
	if h.Needed() {
		if h.head.segments, err = h.segments(); err != nil {
			return nil, err
		}
	}
	h.head.served, err = h.served()
	if trusted {
		return h, nil // the record is only passed on
	}
	if err != nil {
		return nil, err
	}
	return h, h.admit()
}

// Helpers returns the nodes whose pieces the newcomer needs. That of another
// node of the group holds no rows.
func (h *Helper) Helpers() []format.NodeID { return h.recipe.helpers() }

// Needed reports whether this node is one of them.
func (h *Helper) Needed() bool { return h.recipe.needs(h.head.helper.Node) }

// attach takes a node's lock, so that its files and its record keep still.
func attach(n node.Node) (node.Info, error) {
	info, err := n.Probe()
	if errors.Is(err, node.ErrLocked) {
		return info, fmt.Errorf("%q is %w; unmount its volume first", n.Location(), node.ErrLocked)
	}
	return info, err
}

func identify(n node.Node) (*format.Identity, error) {
	info, err := attach(n)
	if err != nil {
		return nil, err
	}
	if !info.Exists {
		return nil, fmt.Errorf("%q does not exist; name the directory of a surviving node", n.Location())
	}
	b, err := n.Get(format.IdentityName, format.MaxIdentitySize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%q is not a node: it has no file %s", n.Location(), format.IdentityName)
	}
	if err != nil {
		return nil, err
	}
	identity, err := format.ParseIdentity(b)
	if err != nil {
		return nil, fmt.Errorf("the file %s in %q: %w", format.IdentityName, n.Location(), err)
	}
	return identity, nil
}

// segments lists the files that hold frames of the generation.
func (h *Helper) segments() ([]segment, error) {
	files, err := node.List(h.node)
	if err != nil {
		return nil, err
	}
	var segments []segment
	keys := h.recipe.KeySegment()
	for _, file := range files {
		id, ok := format.ParseSegmentName(file.Name)
		// Other keys are those of a reshape that never began, in its own layout.
		ours := ok && (id.Epoch == keys.Epoch || id.Epoch > keys.Epoch && id.Kind != format.KindKeys)
		if ours && file.Size > int64(h.recipe.FirstFrame()) {
			segments = append(segments, segment{id, min(file.Size, format.MaxSegmentSize)})
		}
	}
	slices.SortFunc(segments, func(a, b segment) int { return a.id.Compare(b.id) })
	if !slices.ContainsFunc(segments, func(s segment) bool { return s.id.Kind == format.KindKeys }) {
		return nil, fmt.Errorf("node %d lacks %s, so it needs repair itself", h.head.helper.Node, keys)
	}
	return segments, nil
}

// served returns the node's record for its present generation.
func (h *Helper) served() (format.Served, error) {
	var stored format.Served
	b, err := h.node.Get(format.ServedName, format.MaxServedSize)
	if err == nil {
		stored, err = format.ParseServed(b)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return h.recipe.Served(), fmt.Errorf("%w, since the file %s in %q no longer tells for whom pieces were given (%w); copy it from another node of the group",
			ErrUnprotected, format.ServedName, h.node.Location(), err)
	}
	return h.recipe.Served(stored.In(h.recipe.Scheme)...), nil
}

// admit counts the repair against the layout's limit. A second piece for the
// same node holds the same rows, so it is free.
func (h *Helper) admit() error {
	const otherwise = "use --trusted if you trust the newcomer with them"
	r, before := h.recipe, h.head.served.Nodes
	otherParities := slices.DeleteFunc(slices.Clone(before), func(id format.NodeID) bool { return id == r.target || !r.isParity(id) })
	switch limit := r.Layout.ExposedRepairs; {
	case limit == 0:
		return fmt.Errorf("%w: the layout protects no watched repair (exposed_repairs is 0); %s", ErrUnprotected, otherwise)
	case !r.Code.Protects(r.Position(r.target)):
		return fmt.Errorf("%w: node %d is a parity node, and the layout protects only the repair of data nodes; %s",
			ErrUnprotected, r.target, otherwise)
	case r.Layout.Watched == lrc.WatchOneParity && r.isParity(r.target) && len(otherParities) > 0:
		return fmt.Errorf("%w: pieces were already given for parity %s, and the layout protects the repair of only one; "+
			"lrcfs refresh starts the count anew, or %s", ErrUnprotected, text.Nodes(otherParities), otherwise)
	case len(before) >= limit && !slices.Contains(before, r.target):
		return fmt.Errorf("%w: pieces were already given for %s, and exposed_repairs is %d; lrcfs refresh starts the count anew, or %s",
			ErrUnprotected, text.Nodes(before), limit, otherwise)
	}
	// Even if it is listed: the write that listed it may not have been synced.
	h.head.served = r.Served(append(before, r.target)...)
	if err := h.node.Put(format.ServedName, h.head.served.Bytes()); err != nil {
		return fmt.Errorf("no piece is given unless it can be recorded: %w", err)
	}
	return nil
}
