package stripe

import (
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

const (
	// A read turns to other rows after hedgeAfter plus hedgeFactor usual waits.
	hedgeAfter  = 10 * time.Millisecond
	hedgeFactor = 3
	// An object store's waits vary widely and its bytes are billed, so it also
	// gets remoteGrace, and time to send its rows at remoteRate bytes a second.
	remoteGrace = 200 * time.Millisecond
	remoteRate  = 8 << 20
	// shunFor is how long later reads avoid a node that was overtaken.
	shunFor = 2 * time.Second
	// pollFor is enough for a fast disk to fetch the rows of a small read.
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

// A gathering fetches the rows of one request. When a node is late it also
// fetches rows that can stand in, and takes whichever set is complete first.
type gathering struct {
	store   *Store
	request *request
	links   fleet.Links
	name    string
	usable  lrc.Set // they hold the frame and have not failed
	shunned lrc.Set // slow or suspect, so used only if they must be
	overdue lrc.Set // they have used up our patience, and have yet to answer

	buf     *buffer.Buffer
	stride  int // bytes of buf for each row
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

func (s *Store) gather(r *request) *gathering {
	links, held, sound := s.fleet.Holders(r.scheme, r.frame.Segment, r.geometry.End(r.frame))
	g := &gathering{
		store: s, request: r, links: links, name: r.frame.Segment.String(),
		usable: held, shunned: held&^sound | slow(links),
		stride: r.stripes * r.geometry.Block, state: make([]rowState, len(links)*r.geometry.Alpha),
	}
	if g.whole() {
		g.stride = r.geometry.RunSize(r.frame)
	}
	g.buf = buffer.Get(g.stride * len(g.state))
	return g
}

// whole reports whether full runs are read, so that neighbours can be joined.
func (g *gathering) whole() bool { return g.request.stripes == int(g.request.frame.Stripes) }

func (g *gathering) block(row, stripe int) []byte {
	size := g.request.geometry.Block
	return g.buf.B[row*g.stride+stripe*size:][:size]
}

func (g *gathering) release() {
	if g.pending == 0 && !g.failed { // otherwise a read may still land in it
		g.buf.Release()
	}
}

// patience returns how long a read waits for a node before it turns to others.
func (s *Store) patience() time.Duration {
	return hedgeAfter + hedgeFactor*time.Duration(s.latency.Load())
}

// run returns a plan whose rows have all arrived, or nil if there is none.
func (g *gathering) run() *lrc.Plan {
	g.replan()
	if plan := g.complete(); plan != nil || g.pending == 0 {
		return plan
	}
	patience := g.store.patience()
	if !appends(g.links) {
		patience += remoteGrace + time.Duration(g.stride*g.request.geometry.Alpha)*time.Second/remoteRate
	}
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for start, first := time.Now(), true; g.pending > 0; {
		select {
		case a := <-g.answers:
			if g.take(a); first && a.err == nil {
				// The first answer tells the usual wait, whatever one slow node does.
				usual := g.store.latency.Load()
				g.store.latency.Store(usual + (int64(min(time.Since(start), patience))-usual)/8)
				first = false
			}
		case <-timer.C:
			g.overdue = g.late()
			g.replan()
			timer.Reset(patience)
		}
		if plan := g.complete(); plan != nil {
			for _, i := range (g.overdue & g.late()).Nodes() {
				g.links[i].SetSlow(shunFor)
			}
			return plan
		}
	}
	return nil
}

func (g *gathering) take(a answer) {
	g.pending--
	if a.err == nil {
		g.mark(a.stretch, rowHere)
	} else {
		g.mark(a.stretch, rowFailed)
		g.failed = true
		g.usable = g.usable.Without(a.row / g.request.geometry.Alpha)
	}
	// If many were late at once, the one that hangs stands out only as they answer.
	if was := g.overdue; a.err != nil || was != 0 && was != was&g.late() && g.complete() == nil {
		g.overdue &= g.late()
		g.replan()
	}
}

func (g *gathering) mark(s stretch, state rowState) {
	for i := range s.rows {
		g.state[s.row+i] = state
	}
}

func (g *gathering) late() (nodes lrc.Set) {
	for row, state := range g.state {
		if state == rowPending {
			nodes = nodes.With(row / g.request.geometry.Alpha)
		}
	}
	return nodes
}

func (g *gathering) complete() *lrc.Plan {
	for _, plan := range g.plans {
		if !slices.ContainsFunc(plan.Inputs(), func(row int) bool { return g.state[row] != rowHere }) {
			return plan
		}
	}
	return nil
}

// replan asks for the rows of the best plan that is left.
func (g *gathering) replan() {
	r := g.request
	nodes := g.usable
	for _, avoided := range []lrc.Set{g.shunned | g.overdue, g.overdue, g.shunned} {
		if r.scheme.Code.CanDecode(g.usable &^ avoided) {
			nodes &^= avoided
			break
		}
	}
	plan := g.store.decoder(r.scheme.Code, nodes, r.firstBlock, r.blocks)
	if plan == nil || slices.Contains(g.plans, plan) {
		return
	}
	g.plans = append(g.plans, plan)
	var wanted []stretch
	for rows := plan.Inputs(); len(rows) > 0; {
		n := 1
		if g.state[rows[0]] == rowUnasked {
			for g.whole() && n < len(rows) && rows[n] == rows[0]+n && rows[n]%r.geometry.Alpha != 0 && g.state[rows[n]] == rowUnasked {
				n++
			}
			if s := (stretch{rows[0], n}); !g.try(s) {
				wanted = append(wanted, s)
			}
		}
		rows = rows[n:]
	}
	for _, s := range g.poll(wanted) {
		g.fetch(s)
	}
}

func (g *gathering) locate(s stretch) (link *fleet.Link, p []byte, off int64) {
	r := g.request
	return g.links[s.row/r.geometry.Alpha], g.buf.B[s.row*g.stride:][:s.rows*g.stride],
		r.geometry.RunOffset(r.frame, s.row) + int64(r.firstStripe*r.geometry.Block)
}

// try reads rows if they are in memory.
func (g *gathering) try(s stretch) bool {
	link, p, off := g.locate(s)
	here := link.TryReadAt(g.name, p, off)
	if here {
		g.mark(s, rowHere)
	}
	return here
}

// poll tries again for a moment, and returns what is still wanted. The first
// try has set the disk going, and a fast one is done before a thread for each
// row could be woken. Only one small read at a time may spend a core on this.
func (g *gathering) poll(wanted []stretch) []stretch {
	if len(wanted) == 0 || g.request.stripes > 2 || !g.store.polling.TryLock() {
		return wanted
	}
	defer g.store.polling.Unlock()
	if !g.store.spin.Worth() {
		return wanted
	}
	for until, tries := time.Now().Add(pollFor), 0; len(wanted) > 0; tries++ {
		if g.try(wanted[0]) {
			wanted = wanted[1:]
		} else if tries >= maxPolls || time.Now().After(until) {
			g.store.spin.Wasted()
			return wanted
		}
	}
	g.store.spin.Paid()
	return nil
}

// fetch reads rows in the background.
func (g *gathering) fetch(s stretch) {
	if g.answers == nil {
		g.answers = make(chan answer, len(g.state))
	}
	g.mark(s, rowPending)
	g.pending++
	link, p, off := g.locate(s)
	go func(id format.SegmentID, answers chan<- answer) {
		_, err := link.ReadAt(id, p, off)
		answers <- answer{s, err}
	}(g.request.frame.Segment, g.answers)
}
