package stripe

import (
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/plans"
	"github.com/lrcfs/lrcfs/lrc"
)

// With the cipher, a generation's secret is a hash of one stripe of random bytes, so
// nodes that cannot decode lack a whole block of it. Each node has three copies of
// its share. The stripe stays in memory, from where any copy can be mended.

func newBlocks(n, size int) [][]byte {
	return slices.Collect(slices.Chunk(make([]byte, n*size), size))
}

// secretOf completes a key stripe from its random rows and its data.
func secretOf(scheme *format.Scheme, rows, data [][]byte) generationKeys {
	scheme.Code.Encode(data, rows)
	var blocks [][]byte
	for _, row := range scheme.Code.RandomRows() {
		blocks = append(blocks, rows[row])
	}
	return generationKeys{scheme.KeysOfStripe(append(blocks, data...)), rows}
}

func newKeyStripe(scheme *format.Scheme) (rows, data [][]byte) {
	g := scheme.Geometry(format.KindKeys)
	return newBlocks(scheme.Layout.Nodes*g.Alpha, g.Block), newBlocks(g.Secure, g.Block)
}

func (s *Store) drawSecret(scheme *format.Scheme) error {
	rows, data := newKeyStripe(scheme)
	drawn, random := slices.Clone(data), s.newGenerator()
	for _, row := range scheme.Code.RandomRows() {
		drawn = append(drawn, rows[row])
	}
	for _, block := range drawn {
		if err := random.fill(block); err != nil {
			return err
		}
	}
	keys := secretOf(scheme, rows, data)
	keys.Keys = keys.WithNewDataKey()
	s.addKeys(scheme.Generation, keys)
	return nil
}

// findSecret decodes the key stripe, and asks for its bad copies to be mended.
func (s *Store) findSecret(scheme *format.Scheme) error {
	conns := s.fleet.Connections(scheme)
	var copies []*inspection
	for _, id := range scheme.KeyCopies() {
		copies = append(copies, s.startInspection(scheme, scheme.KeyFrame(id), conns, conns.Alive()))
	}
	for _, in := range copies {
		in.await(nil)
		defer in.release()
	}
	// A node may have altered only one copy, so each gets a turn at being preferred.
	for first := range copies {
		keys, ok := solveSecret(scheme, slices.Concat(copies[first:], copies[:first]))
		if !ok {
			continue
		}
		s.addKeys(scheme.Generation, keys)
		for _, in := range copies {
			in.solve(0)
			in.blame()
		}
		return nil
	}
	_, sound := mergeCopies(copies)
	return fmt.Errorf("the volume's keys: %w", copies[0].shortfall(sound))
}

// mergeCopies takes each row from the first copy in which it passes its CRC.
func mergeCopies(copies []*inspection) (rows [][]byte, sound lrc.Rows) {
	n := len(copies[0].buf.Runs)
	rows, sound = make([][]byte, n), make(lrc.Rows, n)
	for _, in := range copies {
		for row, ok := range in.soundRows(0) {
			if ok && !sound[row] {
				rows[row], sound[row] = in.buf.Runs[row].Block(0), true
			}
		}
	}
	return rows, sound
}

// solveSecret tries sets of nodes until one gives a secret that has signed a header.
// Liars can shift what is decoded, but cannot sign with a secret that they lack.
func solveSecret(scheme *format.Scheme, copies []*inspection) (generationKeys, bool) {
	stored, sound := mergeCopies(copies)
	deal := copies[0].buf.Deal
	var headers []format.Header
	for _, in := range copies {
		headers = append(headers, in.headers()...)
	}
	headers = slices.Compact(headers)
	for distrusted := range guesses(scheme.Code, copies[0].conns.Alive(), 0) {
		have := without(sound, deal.Rows(distrusted))
		plan := plans.RowDecoder(scheme.Code, have)
		if plan == nil && distrusted == 0 {
			break
		}
		rows, data := newKeyStripe(scheme)
		if plan == nil || !recoverRandom(scheme.Code, have, stored, rows) {
			continue
		}
		plan.Apply(stored, data)
		if keys := secretOf(scheme, rows, data); slices.ContainsFunc(headers, keys.Signed) {
			return keys, true
		}
	}
	return generationKeys{}, false
}

// headers returns those of the shares' headers that pass their checksums.
func (in *inspection) headers() (found []format.Header) {
	f := in.buf.Frame
	for _, i := range in.asked.Nodes() {
		if h, err := format.ParseHeader(in.buf.Share(i), f.Segment, f.Offset, in.buf.Geometry); err == nil {
			found = append(found, h)
		}
	}
	return found
}

func isKeyStripe(scheme *format.Scheme, id format.SegmentID) bool {
	return id.Kind == format.KindKeys && scheme.Has(format.Cipher)
}
