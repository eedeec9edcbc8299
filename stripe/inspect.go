package stripe

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/plans"
	"github.com/lrcfs/lrcfs/lrc"
)

// maxGuesses bounds the search for the nodes that lie about one stripe.
const maxGuesses = 600

// An inspection holds all the shares of one frame, and works out which of
// them are right. Solving a stripe corrects it in the frame buffer.
type inspection struct {
	store  *Store
	scheme *format.Scheme
	conns  fleet.Connections
	buf    *format.FrameBuffer
	tags   func(data [][]byte) *format.FrameTags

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
	in.tags = func([][]byte) *format.FrameTags { return s.tagger(scheme, f.Segment).Frame(f) }
	scratch, all := blocks(2*buf.Secure+len(buf.Runs), buf.Block)
	in.scratch = scratch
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
	rows := in.scheme.Code.RowsOf(in.asked)
	for row, asked := range rows {
		rows[row] = asked && in.sizes[row/in.buf.Alpha] >= in.buf.Reach(row, stripe) && in.buf.Runs[row].Sound(stripe)
	}
	return rows
}

// solve decodes a stripe into in.data, and reports whether it found data that
// pass their tags and whether it could also tell every share's true value.
func (in *inspection) solve(stripe int) (found, corrected bool) {
	sound := in.soundRows(stripe)
	rows := make([][]byte, len(sound))
	in.buf.Stripe(stripe, rows)
	for distrusted := range in.guesses() {
		have := slices.Clone(sound)
		for _, i := range distrusted.Nodes() {
			clear(have[i*in.buf.Alpha:][:in.buf.Alpha])
		}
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
			in.correct(stripe, sound, rows)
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
		if i := row / in.buf.Alpha; !ok && in.asked.Has(i) {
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
		i := row / in.buf.Alpha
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
			in.correct(stripe, sound, rows)
		}
		return true, corrected
	}
	return false, false
}

// guesses yields sets of nodes to distrust: those that have lied already, then
// none, then each one, each pair, and so on.
func (in *inspection) guesses() iter.Seq[lrc.Set] {
	return func(yield func(lrc.Set) bool) {
		if in.liars != 0 && !yield(in.liars) {
			return
		}
		left := maxGuesses
		var choose func(chosen lrc.Set, from []int, more int) bool
		choose = func(chosen lrc.Set, from []int, more int) bool {
			if more == 0 {
				left--
				return left >= 0 && yield(chosen)
			}
			for k, i := range from {
				if !choose(chosen.With(i), from[k+1:], more-1) {
					return false
				}
			}
			return true
		}
		for size := range in.scheme.Code.Distance() {
			if !choose(0, in.asked.Nodes(), size) {
				return
			}
		}
	}
}

func (in *inspection) decodes(plan *lrc.Plan, rows [][]byte, stripe int) bool {
	plan.Apply(rows, in.trial)
	tags := in.tags(in.trial)
	for i, block := range in.trial {
		if !tags.Sound(stripe*len(in.trial)+i, block) {
			return false
		}
	}
	return true
}

// explains encodes in.data again into in.truth, and reports whether that
// agrees with every trusted row.
func (in *inspection) explains(have lrc.Rows, rows [][]byte) bool {
	code := in.scheme.Code
	var want []int
	var out [][]byte
	for _, row := range code.RandomRows() {
		if have[row] {
			copy(in.truth[row], rows[row])
		} else {
			want, out = append(want, row), append(out, in.truth[row])
		}
	}
	if len(want) > 0 {
		plan, err := plans.Repairer(code, have, want)
		if err != nil {
			return false
		}
		plan.Apply(rows, out)
	}
	code.Encode(in.data, in.truth)
	for row, trusted := range have {
		if trusted && !bytes.Equal(rows[row], in.truth[row]) {
			return false
		}
	}
	return true
}

func (in *inspection) correct(stripe int, sound lrc.Rows, rows [][]byte) {
	for row, block := range rows {
		i := row / in.buf.Alpha
		if right := sound[row] && bytes.Equal(block, in.truth[row]); right || !in.asked.Has(i) {
			continue
		}
		in.wrong = in.wrong.With(i)
		if sound[row] {
			in.liars = in.liars.With(i)
		}
		copy(block, in.truth[row])
		in.buf.Runs[row].SetCRC(stripe)
		in.damaged[i]++
		in.corrected[i]++
	}
}

// blame asks for the bad copies to be mended, unless that is known to be in vain.
func (in *inspection) blame() {
	id := in.buf.Frame.Segment
	segment, _ := in.store.fleet.Segment(id)
	for _, i := range (in.wrong &^ in.short).Nodes() {
		switch {
		case culprits(in.liars, in.conns, id).Has(i):
			in.conns[i].Suspect(id, "its shares were altered, and their checksums with them")
		case in.liars.Has(i):
			in.conns[i].Suspect(id, "it was rebuilt from a node that had altered its shares")
		case in.corrected[i] > 0 || !segment.Lost:
			in.conns[i].Suspect(id, "some blocks fail their checksums")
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

// shortfall explains why a stripe could not be solved.
func (in *inspection) shortfall(stripe int) error {
	nodes := in.scheme.Lacking(in.soundRows(stripe))
	if nodes == 0 {
		return fmt.Errorf("%w: too many nodes have altered theirs", ErrUnreadable)
	}
	return fmt.Errorf("%w; it needs more of these: %s", ErrUnreadable, in.store.fleet.Describe(in.scheme.IDs(nodes)))
}
