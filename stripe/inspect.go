package stripe

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/plans"
	"github.com/lrcfs/lrcfs/lrc"
)

// An inspection holds all the shares of one frame, and works out which of
// them are right. Solving a stripe corrects it in the frame buffer.
type inspection struct {
	store  *Store
	scheme *format.Scheme
	conns  fleet.Connections
	buf    *format.FrameBuffer
	cipher func(data [][]byte) (*format.FrameCipher, error)

	asked  lrc.Set // nodes that answered, with their share or without
	short  lrc.Set // those that had not all of it
	failed lrc.Set // nodes whose read failed, which proves nothing
	sizes  []int   // the bytes that each node gave, by position
	hung   bool
	read   int64

	pending lrc.Set // nodes that have yet to answer
	answers chan share

	data    [][]byte // the stripe solved last
	trial   [][]byte
	truth   [][]byte
	plain   []byte
	scratch *buffer.Buffer

	wrong     lrc.Set // nodes with a bad or absent block
	liars     lrc.Set // those whose bad block had a good CRC
	damaged   []int   // such blocks, by position
	corrected []int   // how many of them were corrected
}

// A share is one node's answer.
type share struct {
	position, size int
	err            error
}

// inspect reads the given nodes' shares of a frame.
func (s *Store) inspect(scheme *format.Scheme, f format.Frame, conns fleet.Connections, nodes lrc.Set) *inspection {
	in := s.startInspection(scheme, f, conns, nodes)
	in.await(nil)
	return in
}

func (s *Store) startInspection(scheme *format.Scheme, f format.Frame, conns fleet.Connections, nodes lrc.Set) *inspection {
	buf := scheme.NewFrameBuffer(f)
	in := &inspection{
		store: s, scheme: scheme, conns: conns, buf: buf,
		pending: nodes, answers: make(chan share, len(conns)),
		sizes: make([]int, len(conns)), damaged: make([]int, len(conns)), corrected: make([]int, len(conns)),
	}
	cipher := sync.OnceValues(func() (*format.FrameCipher, error) { return s.cipher(scheme, f) })
	in.cipher = func([][]byte) (*format.FrameCipher, error) { return cipher() }
	scratch, all := blocks(1+2*buf.Secure+len(buf.Runs), buf.Block)
	in.scratch, in.plain, all = scratch, all[0], all[1:]
	in.data, in.trial, in.truth = all[:buf.Secure], all[buf.Secure:2*buf.Secure], all[2*buf.Secure:]

	for _, i := range nodes.Nodes() {
		go func() {
			n, err := readShare(conns[i], buf, i)
			in.answers <- share{i, n, err}
		}()
	}
	return in
}

// await takes answers until all have come, or until the deadline if there is one.
func (in *inspection) await(deadline <-chan time.Time) {
	for in.pending != 0 {
		select {
		case a := <-in.answers:
			in.take(a)
		case <-deadline:
			return
		}
	}
}

func (in *inspection) take(a share) {
	i := a.position
	in.pending = in.pending.Without(i)
	in.read += int64(a.size)
	switch {
	case errors.Is(a.err, node.ErrTimeout):
		in.hung = true
		return // its share may still be written to
	case errors.Is(a.err, node.ErrOffline):
		return // that is no fault of its share
	case errors.Is(a.err, fleet.ErrLacks):
		in.short = in.short.With(i)
	case a.err != nil:
		in.failed = in.failed.With(i)
	}
	clear(in.buf.Share(i)[a.size:]) // stale bytes must not reach a node
	in.asked = in.asked.With(i)
	in.sizes[i] = a.size
}

func (in *inspection) release() {
	in.buf.Release(in.hung || in.pending != 0)
	in.scratch.Release()
}

// soundRows returns the rows of a stripe that were read and pass their CRCs.
// The CRC alone would pass a share that has lost nothing but zeros.
func (in *inspection) soundRows(stripe int) lrc.Rows {
	rows := in.buf.RowsOf(in.asked)
	for row, asked := range rows {
		rows[row] = asked && in.sizes[in.buf.Holder(row)] >= in.buf.Reach(row, stripe) && in.buf.Runs[row].Sound(stripe)
	}
	return rows
}

// solve decodes a stripe into in.data, and reports whether it found data that
// pass their tags and whether it could also tell every share's true value.
func (in *inspection) solve(stripe int) (found, corrected bool) {
	sound := in.soundRows(stripe)
	rows := make([][]byte, len(sound))
	in.buf.Stripe(stripe, rows)
	if isKeyStripe(in.scheme, in.buf.Frame.Segment) {
		in.correct(stripe, sound, rows, in.store.keysOf(in.scheme.Generation).stripe)
		return true, true
	}
	for distrusted := range guesses(in.scheme.Code, in.asked, in.liars) {
		have := without(sound, in.buf.Rows(distrusted))
		plan := plans.RowDecoder(in.scheme.Code, have)
		if plan == nil && distrusted == 0 {
			break
		}
		if plan == nil || !in.decodes(plan, rows, stripe) {
			continue
		}
		in.data, in.trial = in.trial, in.data
		found = true
		// Tags cover the data alone, so a lie may yet hide in a row that was
		// not used, or in the random rows.
		if in.explains(have, rows) {
			in.correct(stripe, sound, rows, in.truth)
			return true, true
		}
	}
	if !found {
		found, corrected = in.solveWithoutCRC(stripe, sound, rows)
		if corrected {
			return true, true
		}
	}
	if !found && in.pending == 0 {
		in.store.failures.add(in.buf.Frame.Segment, in.buf.Frame.Offset)
	}
	for row, ok := range sound {
		if i := in.buf.Holder(row); !ok && in.asked.Has(i) {
			in.damaged[i]++
			in.wrong = in.wrong.With(i)
		}
	}
	return found, false
}

// solveWithoutCRC tries each row that fails its CRC as the one more that the
// sound rows need, and lets the tags judge. One sector holds the CRCs of a whole
// run, and its loss must not cost all those blocks.
func (in *inspection) solveWithoutCRC(stripe int, sound lrc.Rows, rows [][]byte) (found, corrected bool) {
	if plans.RowDecoder(in.scheme.Code, sound) != nil {
		return false, false
	}
	for row, ok := range sound {
		i := in.buf.Holder(row)
		if ok || !in.asked.Has(i) || in.sizes[i] < in.buf.Reach(row, stripe) {
			continue
		}
		have := slices.Clone(sound)
		have[row] = true
		if plan := plans.RowDecoder(in.scheme.Code, have); plan == nil || !in.decodes(plan, rows, stripe) {
			continue
		}
		in.data, in.trial = in.trial, in.data
		corrected = in.explains(have, rows)
		if corrected {
			in.correct(stripe, sound, rows, in.truth)
		}
		return true, corrected
	}
	return false, false
}

func (in *inspection) decodes(plan *lrc.Plan, rows [][]byte, stripe int) bool {
	plan.Apply(rows, in.trial)
	cipher, err := in.cipher(in.trial)
	if err != nil {
		return false
	}
	for i, block := range in.trial {
		if !cipher.Decrypt(in.buf.BlockNumber(in.buf.Frame, stripe, i), in.plain, block) {
			return false
		}
	}
	return true
}

// explains encodes in.data again into in.truth, and reports whether that
// agrees with every trusted row.
func (in *inspection) explains(have lrc.Rows, rows [][]byte) bool {
	if !recoverRandom(in.scheme.Code, have, rows, in.truth) {
		return false
	}
	in.scheme.Code.Encode(in.data, in.truth)
	for row, trusted := range have {
		if trusted && !bytes.Equal(rows[row], in.truth[row]) {
			return false
		}
	}
	return true
}

func (in *inspection) correct(stripe int, sound lrc.Rows, rows, truth [][]byte) {
	for row, block := range rows {
		i := in.buf.Holder(row)
		if right := sound[row] && bytes.Equal(block, truth[row]); right || !in.asked.Has(i) {
			continue
		}
		in.wrong = in.wrong.With(i)
		if sound[row] {
			in.liars = in.liars.With(i)
		}
		copy(block, truth[row])
		in.buf.Runs[row].SetCRC(stripe)
		in.damaged[i]++
		in.corrected[i]++
	}
}

const alteredShares = "its shares were altered, and their checksums with them"

// blame asks for the bad copies to be mended, unless that is known to be in vain.
func (in *inspection) blame() {
	id := in.buf.Frame.Segment
	segment, _ := in.store.fleet.Segment(id)
	for _, i := range (in.wrong &^ in.short).Nodes() {
		switch {
		case culprits(in.liars, in.conns, id).Has(i):
			in.conns[i].NoteLie(alteredShares)
			in.conns[i].Suspect(id, alteredShares)
		case in.liars.Has(i):
			in.conns[i].Suspect(id, "it was rebuilt from a node that had altered its shares")
		case in.corrected[i] > 0 || !segment.Lost:
			in.conns[i].Blame(id, "some blocks fail their checksums")
		}
	}
}

// culprits leaves out the nodes that may only have been rebuilt from a liar.
func culprits(liars lrc.Set, conns fleet.Connections, id format.SegmentID) lrc.Set {
	var sure lrc.Set
	for _, i := range liars.Nodes() {
		if !conns[i].Unchecked(id) {
			sure = sure.With(i)
		}
	}
	return cmp.Or(sure, liars)
}

// shortfall explains why a stripe with the given sound rows could not be solved.
func (in *inspection) shortfall(sound lrc.Rows) error {
	nodes := in.buf.Lacking(sound)
	if nodes == 0 {
		return fmt.Errorf("%w: too many nodes have altered theirs", ErrUnreadable)
	}
	return fmt.Errorf("%w; it needs more of these: %s", ErrUnreadable, in.store.fleet.Describe(in.scheme.IDs(nodes)))
}
