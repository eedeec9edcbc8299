package stripe

import (
	"bytes"
	"slices"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/plans"
	"github.com/lrcfs/lrcfs/lrc"
)

// CheckCopies is Restore for a segment of which only some nodes' copies are in doubt, as
// when repair has made them, since a helper may have lied.
func (s *Store) CheckCopies(segment fleet.Segment, doubted func(*fleet.Connection) bool, pace func(bytes int64) error) (Findings, error) {
	scheme, err := s.scheme(segment.ID)
	if err != nil {
		return Findings{}, err
	}
	conns := s.fleet.Connections(scheme)
	var targets lrc.Set
	for _, i := range conns.Alive().Nodes() {
		if doubted(conns[i]) {
			targets = targets.With(i)
		}
	}
	if targets == 0 {
		return Findings{}, nil
	}
	read, sound, err := s.verify(segment, targets, pace)
	if err != nil || sound {
		return Findings{ReadBytes: read}, err
	}
	found, err := s.Restore(segment, scheme.All(), pace)
	found.ReadBytes += read
	return found, err
}

// verify checks some nodes' copies of a closed segment against the tags, and reads as
// little of the others as that takes. Unless it finds them sound, Restore has to look.
func (s *Store) verify(segment fleet.Segment, targets lrc.Set, pace func(int64) error) (read int64, sound bool, _ error) {
	scheme, err := s.scheme(segment.ID)
	if err != nil || isKeyStripe(scheme, segment.ID) {
		return 0, false, err
	}
	conns := s.fleet.Connections(scheme)
	for offset := int64(scheme.FirstFrame()); offset < segment.Length; {
		header, found := s.findHeader(scheme, segment.ID, uint32(offset))
		if !found {
			return read, false, nil
		}
		n, sound := s.verifyFrame(scheme, conns, header.Frame, targets)
		read += n
		if err := pace(n); err != nil || !sound {
			return read, false, err
		}
		offset = scheme.Geometry(segment.ID.Kind).End(header.Frame)
	}
	return read, true, nil
}

func (s *Store) verifyFrame(scheme *format.Scheme, conns fleet.Connections, f format.Frame, targets lrc.Set) (read int64, sound bool) {
	cipher, err := s.cipher(scheme, f)
	if err != nil {
		return 0, false
	}
	deal, nodes := scheme.Deal(f), targets
	blocks, alone := ownBlocks(scheme.Code, deal, targets)
	alone = alone && cipher.Seeded()
	if !alone {
		nodes = enoughToCheck(scheme, targets, conns.Alive())
	}
	in := s.inspect(scheme, f, conns, nodes)
	defer in.release()
	sound = in.asked == nodes && in.short|in.failed == 0
	for stripe := 0; sound && stripe < int(f.Stripes); stripe++ {
		if alone {
			sound = in.matchesSeed(cipher, stripe, blocks)
		} else {
			_, solved := in.solve(stripe)
			sound = solved && in.wrong == 0
		}
	}
	return in.read, sound
}

// ownBlocks returns the data blocks that some nodes give with the seed alone, and whether
// those and the random rows leave none of the nodes' rows open.
func ownBlocks(code *lrc.Code, deal format.Deal, nodes lrc.Set) (blocks []int, all bool) {
	rows := deal.Rows(nodes)
	open := len(slices.DeleteFunc(rows, func(row int) bool { return slices.Contains(code.RandomRows(), row) }))
	for block := range code.Secure() {
		if plans.Decoder(code, deal.Roles(nodes), true, block, 1) != nil {
			blocks = append(blocks, block)
		}
	}
	return blocks, len(blocks) == open
}

// matchesSeed checks the rows that were read: random ones against the seed, and the others
// by the tags of the blocks that they give.
func (in *inspection) matchesSeed(cipher *format.FrameCipher, stripe int, blocks []int) bool {
	code, read := in.scheme.Code, in.buf.RowsOf(in.asked)
	if !slices.Equal(in.soundRows(stripe), read) {
		return false
	}
	rows := make([][]byte, len(read))
	in.buf.Stripe(stripe, rows)
	cipher.Random(stripe, in.truth, code.RandomRows())
	for _, row := range code.RandomRows() {
		if read[row] && !bytes.Equal(rows[row], in.truth[row]) {
			return false
		}
		rows[row] = in.truth[row]
	}
	for _, block := range blocks {
		plans.Decoder(code, in.buf.Roles(in.asked), true, block, 1).Apply(rows, in.trial[:1])
		if !cipher.Decrypt(in.buf.BlockNumber(in.buf.Frame, stripe, block), in.plain, in.trial[0]) {
			return false
		}
	}
	return true
}

// enoughToCheck adds to the targets enough nodes to decode. The tags then fix the data, and any
// ExposedNodes honest nodes fix the random rows, unless the layout has more of those.
func enoughToCheck(scheme *format.Scheme, targets, present lrc.Set) lrc.Set {
	l := scheme.Layout
	if l.ExposedRepairs > 0 || l.ExposedNodes > l.GroupData {
		return present
	}
	enough := func(nodes lrc.Set) bool {
		return scheme.Code.CanDecode(nodes) && (nodes&^targets).Len() >= l.ExposedNodes+tolerated(scheme)
	}
	nodes := present
	for _, i := range slices.Backward((present &^ targets).Nodes()) {
		if enough(nodes.Without(i)) {
			nodes = nodes.Without(i)
		}
	}
	return nodes
}
