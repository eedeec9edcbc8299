package fleet

import (
	"fmt"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// A guess is a catalog that is made from the nodes' files, for a volume whose
// segment table cannot be read. It may hold dead segments, and allows no sweep.
type guess struct {
	fleet       *Fleet
	lengths     map[format.SegmentID]int64
	undecodable int  // segments that were left out
	complete    bool // it is sure to hold all that was ever acknowledged
}

func (f *Fleet) newGuess() *guess {
	return &guess{fleet: f, lengths: map[format.SegmentID]int64{}, complete: true}
}

// take adds a generation's segments, each as far as enough of the helpers hold it.
func (g *guess) take(s *format.Scheme, helpers lrc.Set, enough func(holders lrc.Set) bool) {
	conns := g.fleet.Connections(s)
	whole, _ := g.fleet.Witnesses(s, 0)
	g.complete = g.complete && !s.Code.Quorum(s.All()&^(helpers&whole))
	for _, id := range g.fleet.Stored() {
		if g.fleet.SchemeOf(id) != s {
			continue
		}
		bySize, longest := map[int64]lrc.Set{}, int64(0)
		for _, i := range helpers.Nodes() {
			size := conns[i].Size(id)
			bySize[size], longest = bySize[size].With(i), max(longest, size)
			g.complete = g.complete && !conns[i].Unknown(id)
		}
		var holders lrc.Set
		for _, size := range slices.Backward(slices.Sorted(maps.Keys(bySize))) {
			holders |= bySize[size]
			if size > 0 && size <= format.MaxSegmentSize && enough(holders) {
				g.lengths[id] = size
				break
			}
		}
		g.complete = g.complete && g.lengths[id] == longest
		if g.lengths[id] == 0 && longest > 0 {
			g.undecodable++
		}
	}
}

// needFloor adds the last commit that is known to be acknowledged, unless a later
// journal may have replaced it.
func (g *guess) needFloor() {
	floor := g.fleet.Roster().Floor
	for id := range g.lengths {
		if id.Kind == format.KindJournal && id.Compare(floor.Segment) > 0 {
			return
		}
	}
	if s := g.fleet.SchemeOf(floor.Segment); s != nil && !floor.IsZero() {
		g.lengths[floor.Segment] = max(g.lengths[floor.Segment], s.Geometry(format.KindJournal).End(floor))
	}
}

// Guess stands in for Keep when the volume cannot be opened: it takes what the
// group of one node holds enough of to rebuild that node. It reports whether
// that is sure to be all that the node was ever sent.
func (f *Fleet) Guess(target format.NodeID) (complete bool, err error) {
	g := f.newGuess()
	for _, s := range f.Schemes() {
		position := s.Position(target)
		if position < 0 {
			continue
		}
		group := s.Code.GroupNodes(s.Code.Group(position))
		helpers, need := (group & f.Connections(s).Alive()).Without(position), group.Len()-s.Layout.GroupParity
		if helpers.Len() < need {
			return false, fmt.Errorf("node %d needs %d more nodes of its group, and has %d: %s",
				target, need, helpers.Len(), f.Describe(s.IDs((group &^ helpers).Without(position))))
		}
		g.take(s, helpers, func(holders lrc.Set) bool { return holders.Len() >= need })
	}
	f.Keep(g.lengths)
	return g.complete, nil
}

// GuessAll stands in for Keep when the passphrase is not at hand: it takes all that
// the nodes could decode, and the copies of the keys. It reports what Guess does,
// and counts the segments that it leaves out, which are either dead or lost.
func (f *Fleet) GuessAll() (complete bool, undecodable int) {
	g := f.newGuess()
	for _, s := range f.Schemes() {
		g.take(s, f.Connections(s).Alive(), s.Code.CanDecode)
		for _, id := range s.KeyCopies() {
			g.lengths[id] = s.KeyLength()
		}
	}
	g.needFloor()
	// Unlike Keep this is no news in itself, or it would keep the repair daemon busy.
	f.update(func() { f.catalog.Reset(g.lengths) })
	return g.complete, g.undecodable
}
