package stripe

import (
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/plans"
	"github.com/lrcfs/lrcfs/lrc"
)

const (
	// pollFor is enough for a fast disk to fetch the rows of a small read.
	// Gain: 43% on random reads from a disk.
	pollFor = 400 * time.Microsecond
	// maxPolls is more tries than fit in pollFor. It ends a poll under a
	// simulated clock, which stands still while anything runs.
	maxPolls = 2000
)

type rowState uint8

const (
	rowUnasked rowState = iota
	rowPending
	rowFailed
	rowHere
)

// A hedgedRead fetches the rows of one request. When a node is late it also
// fetches rows that can stand in, and takes whichever set is complete first.
type hedgedRead struct {
	store    *Store
	request  *request
	deal     format.Deal
	conns    fleet.Connections
	name     string
	computed []int   // the random rows, if a seed gives them
	usable   lrc.Set // they hold the frame and have not failed
	shunned  lrc.Set // slow or suspect, so used only if they must be
	overdue  lrc.Set // they have used up our patience, and have yet to answer

	bufs    []*buffer.Buffer
	rows    [][]byte // nil for those that were never asked for
	stride  int      // bytes of each row
	state   []rowState
	plans   []*lrc.Plan
	answers chan answer
	pending int
	failed  bool
}

// A stretch is neighbouring rows of one node.
type stretch struct{ row, rows int }

type answer struct {
	stretch
	err error
}

func (s *Store) newHedgedRead(r *request) *hedgedRead {
	conns, held, sound := s.fleet.Holders(r.scheme, r.frame.Segment, r.geometry.End(r.frame))
	h := &hedgedRead{
		store: s, request: r, deal: r.scheme.Deal(r.frame), conns: conns, name: r.frame.Segment.String(),
		usable: held, shunned: held&^sound | slow(r.scheme.Code, conns),
		stride: r.stripes * r.geometry.Block, state: make([]rowState, len(conns)*r.geometry.Alpha),
	}
	if r.cipher.Seeded() {
		h.computed = r.scheme.Code.RandomRows()
	}
	for _, row := range h.computed {
		h.state[row] = rowHere
	}
	if h.whole() {
		h.stride = r.geometry.RunSize(r.frame)
	}
	h.rows = make([][]byte, len(h.state))
	return h
}

// whole reports whether full runs are read, so that neighbours can be joined.
func (h *hedgedRead) whole() bool { return h.request.stripes == int(h.request.frame.Stripes) }

func (h *hedgedRead) block(row, stripe int) []byte {
	size := h.request.geometry.Block
	return h.rows[row][stripe*size:][:size]
}

func (h *hedgedRead) release() {
	if h.pending > 0 || h.failed { // a read may still write to them
		return
	}
	for _, buf := range h.bufs {
		buf.Release()
	}
}

// makeRoom gives a stretch its memory, in one piece.
func (h *hedgedRead) makeRoom(s stretch) {
	buf, room := node.ReadBuffer(s.rows*h.stride, h.offset(s))
	h.bufs = append(h.bufs, buf)
	for i := range s.rows {
		h.rows[s.row+i] = room[i*h.stride:]
	}
}

// Hedges returns how often a read has lost patience with a node.
func (s *Store) Hedges() int64 { return s.hedges.Load() }

// run returns a plan whose rows have all arrived, or nil if there is none.
func (h *hedgedRead) run() *lrc.Plan {
	h.replan()
	if plan := h.complete(); plan != nil || h.pending == 0 {
		return plan
	}
	timer := time.NewTimer(h.patience())
	defer timer.Stop()
	waiting := time.Now()
	for h.pending > 0 {
		select {
		case a := <-h.answers:
			h.take(a)
		case <-timer.C:
			// Other reads may have learnt meanwhile that all nodes are slow.
			if left := h.patience() - time.Since(waiting); left > 0 {
				timer.Reset(left)
				continue
			}
			h.store.hedges.Add(1)
			h.overdue = h.late()
			h.replan()
			waiting = time.Now()
			timer.Reset(h.patience())
		}
		if plan := h.complete(); plan != nil {
			for _, i := range (h.overdue & h.late()).Nodes() {
				h.conns[i].NoteOvertaken()
			}
			return plan
		}
	}
	return nil
}

func (h *hedgedRead) take(a answer) {
	h.pending--
	if a.err == nil {
		h.mark(a.stretch, rowHere)
	} else {
		h.mark(a.stretch, rowFailed)
		h.failed = true
		h.usable = h.usable.Without(h.deal.Holder(a.row))
	}
	// If many were late at once, the one that hangs stands out only as they answer.
	overdueAnswered := h.overdue != 0 && h.overdue&^h.late() != 0
	if a.err != nil || overdueAnswered && h.complete() == nil {
		h.overdue &= h.late()
		h.replan()
	}
}

func (h *hedgedRead) mark(s stretch, state rowState) {
	for i := range s.rows {
		h.state[s.row+i] = state
	}
}

func (h *hedgedRead) late() (nodes lrc.Set) {
	for row, state := range h.state {
		if state == rowPending {
			nodes = nodes.With(h.deal.Holder(row))
		}
	}
	return nodes
}

func (h *hedgedRead) complete() *lrc.Plan {
	for _, plan := range h.plans {
		if !slices.ContainsFunc(plan.Inputs(), func(row int) bool { return h.state[row] != rowHere }) {
			return plan
		}
	}
	return nil
}

// replan asks for the rows of the best plan that is left.
func (h *hedgedRead) replan() {
	r := h.request
	nodes := h.usable
	for _, avoided := range []lrc.Set{h.shunned | h.overdue, h.overdue, h.shunned} {
		if r.scheme.Code.CanDecode(h.usable &^ avoided) {
			nodes &^= avoided
			break
		}
	}
	plan := plans.Decoder(r.scheme.Code, h.deal.Roles(nodes), r.cipher.Seeded(), r.firstBlock, r.blocks)
	if plan == nil || slices.Contains(h.plans, plan) {
		return
	}
	h.plans = append(h.plans, plan)
	var wanted []stretch
	for rows := plan.Inputs(); len(rows) > 0; {
		n := 1
		if h.state[rows[0]] == rowUnasked {
			for h.whole() && n < len(rows) && rows[n] == rows[0]+n && rows[n]%r.geometry.Alpha != 0 && h.state[rows[n]] == rowUnasked {
				n++
			}
			s := stretch{rows[0], n}
			h.makeRoom(s)
			if !h.try(s) {
				wanted = append(wanted, s)
			}
		}
		rows = rows[n:]
	}
	for _, s := range h.poll(wanted) {
		h.fetch(s)
	}
}

func (h *hedgedRead) locate(s stretch) (conn *fleet.Connection, p []byte, off int64) {
	return h.conns[h.deal.Holder(s.row)], h.rows[s.row][:s.rows*h.stride], h.offset(s)
}

func (h *hedgedRead) offset(s stretch) int64 {
	r := h.request
	return r.geometry.RunOffset(r.frame, s.row) + int64(r.firstStripe*r.geometry.Block)
}

// try reads rows if they are in memory.
func (h *hedgedRead) try(s stretch) bool {
	conn, p, off := h.locate(s)
	here := conn.TryReadAt(h.name, p, off)
	if here {
		h.mark(s, rowHere)
	}
	return here
}

// poll tries again for a moment, and returns what is still wanted. The first
// try has set the disk going, and a fast one is done before a thread for each
// row could be woken. Only one small read at a time may spend a core on this.
func (h *hedgedRead) poll(wanted []stretch) []stretch {
	if len(wanted) == 0 || h.request.stripes > 2 || !h.store.polling.TryLock() {
		return wanted
	}
	defer h.store.polling.Unlock()
	if !h.store.spin.Worth() {
		return wanted
	}
	until := time.Now().Add(pollFor)
	for tries := 0; len(wanted) > 0; tries++ {
		if h.try(wanted[0]) {
			wanted = wanted[1:]
		} else if tries >= maxPolls || time.Now().After(until) {
			h.store.spin.Wasted()
			return wanted
		}
	}
	h.store.spin.Paid()
	return nil
}

// fetch reads rows in the background.
func (h *hedgedRead) fetch(s stretch) {
	if h.answers == nil {
		h.answers = make(chan answer, len(h.state))
	}
	h.mark(s, rowPending)
	h.pending++
	conn, p, off := h.locate(s)
	go func(id format.SegmentID, answers chan<- answer) {
		_, err := conn.ReadAt(id, p, off)
		answers <- answer{s, err}
	}(h.request.frame.Segment, h.answers)
}
