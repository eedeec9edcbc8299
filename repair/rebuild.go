package repair

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/plans"
	"github.com/lrcfs/lrcfs/lrc"
)

// A rebuilding computes one segment's files for some nodes from other nodes'
// shares. It checks CRCs, and decodes nothing.
type rebuilding struct {
	fleet   *fleet.Fleet
	scheme  *format.Scheme
	id      format.SegmentID
	conns   fleet.Connections
	helpers lrc.Set
	targets lrc.Set
	blind   bool                     // the length may take in a torn tail, which is no helper's fault
	signed  func(format.Header) bool // nil without the keys

	files  []*fleet.Replacement // by position
	read   int64
	used   lrc.Set
	faults map[int]string // of helpers, in the frame at hand
}

func (r *Repairer) newRebuilding(gap fleet.Gap, targets lrc.Set) *rebuilding {
	b := &rebuilding{
		fleet: r.fleet, scheme: gap.Scheme, id: gap.ID, conns: r.fleet.Connections(gap.Scheme),
		blind: !r.canVerify(gap.ID), faults: map[int]string{}, files: make([]*fleet.Replacement, gap.Scheme.Layout.Nodes),
	}
	b.helpers, b.targets = gap.Sound&b.conns.Alive(), targets&b.conns.Alive()
	if r.store != nil {
		b.signed = r.store.Signed
	}
	for _, i := range b.targets.Nodes() {
		b.files[i] = b.conns[i].NewReplacement(gap.ID, gap.Length)
		b.files[i].Append(gap.Scheme.SegmentHeader(gap.ID))
	}
	return b
}

func (b *rebuilding) release() {
	for _, file := range b.files {
		file.Close()
	}
}

// run builds the files up to length. After an error they hold the frames so far.
func (b *rebuilding) run(length int64, step func(read, offset int64) error) error {
	if b.targets == 0 { // they have gone since the job was planned
		return nil
	}
	g := b.scheme.Geometry(b.id.Kind)
	for offset := int64(b.scheme.FirstFrame()); offset < length; {
		before := b.read
		header, err := b.header(uint32(offset), g)
		if err == nil && g.End(header.Frame) > length {
			err = errors.New("its last frame is cut short")
		}
		if err == nil {
			err = b.frame(header)
		}
		if err == nil || !b.blind {
			b.blame()
		}
		if err != nil {
			return fmt.Errorf("segment %s: %w", b.id, err)
		}
		offset = g.End(header.Frame)
		if err := step(b.read-before, offset); err != nil {
			return err
		}
	}
	return nil
}

func (b *rebuilding) blame() {
	for i, reason := range b.faults {
		b.conns[i].Blame(b.id, reason)
	}
	clear(b.faults)
}

// plan returns the cheapest way to the wanted rows, or an error that names the
// nodes whose rows are wanting.
func (b *rebuilding) plan(deal format.Deal, have lrc.Rows) (*lrc.Plan, error) {
	plan, err := plans.Repairer(b.scheme.Code, have, deal.Rows(b.targets))
	if err != nil {
		return nil, fmt.Errorf("%w; it needs more of these: %s", err, b.fleet.Describe(b.scheme.IDs(deal.Lacking(have)&^b.targets)))
	}
	return plan, nil
}

// header reads a frame's header, from the helpers that are needed anyway if it can.
func (b *rebuilding) header(offset uint32, g format.Geometry) (format.Header, error) {
	deal := b.scheme.Turn(0) // any names helpers of the right groups
	plan, err := b.plan(deal, deal.RowsOf(b.helpers))
	if err != nil {
		return format.Header{}, err
	}
	needed := deal.Holding(plan.Inputs())
	for _, i := range append(needed.Nodes(), (b.helpers &^ needed).Nodes()...) {
		buf := make([]byte, g.Header)
		n, err := b.conns[i].ReadAt(b.id, buf, int64(offset))
		b.read, b.used = b.read+int64(n), b.used.With(i)
		if err != nil {
			continue
		}
		if h, err := format.ParseHeader(buf, b.id, offset, g); err == nil && (b.signed == nil || b.signed(h)) {
			return h, nil
		}
		b.faults[i] = "a frame header is damaged"
	}
	return format.Header{}, fmt.Errorf("no node has a sound frame header at %d", offset)
}

func (b *rebuilding) frame(header format.Header) error {
	f := &frameWork{rebuilding: b, buf: b.scheme.NewFrameBuffer(header.Frame)}
	f.usable = f.buf.RowsOf(b.helpers)
	f.loaded = make(lrc.Rows, len(f.usable))
	defer func() { f.buf.Release(f.hung) }()
	usual, err := b.plan(f.buf.Deal, f.usable)
	if err != nil {
		return err
	}
	want := f.buf.Rows(b.targets)
	rows, out := make([][]byte, len(f.usable)), make([][]byte, len(want))
	for stripe := range int(header.Frame.Stripes) {
		plan, err := f.soundPlan(usual, stripe)
		if err != nil {
			return err
		}
		f.buf.Stripe(stripe, rows)
		for i, row := range want {
			out[i] = rows[row]
		}
		plan.Apply(rows, out)
		for _, row := range want {
			f.buf.Runs[row].SetCRC(stripe)
		}
	}
	for _, i := range b.targets.Nodes() {
		header.Append(f.buf.Share(i)[:0])
		b.files[i].Append(f.buf.Share(i))
	}
	return nil
}

// frameWork is the state of rebuilding one frame.
type frameWork struct {
	*rebuilding
	buf    *format.FrameBuffer
	usable lrc.Rows // their reads have not failed
	loaded lrc.Rows
	hung   bool
}

// soundPlan returns a plan whose blocks in this stripe are loaded and pass
// their CRCs, turning to more rows only where a block is bad.
func (f *frameWork) soundPlan(plan *lrc.Plan, stripe int) (*lrc.Plan, error) {
	var have lrc.Rows
	for {
		f.load(plan.Inputs())
		sound := true
		for _, row := range plan.Inputs() {
			if f.usable[row] && f.buf.Runs[row].Sound(stripe) {
				continue
			}
			if have == nil {
				have = slices.Clone(f.usable)
			}
			have[row], sound = false, false
			if f.usable[row] {
				f.faults[f.buf.Holder(row)] = "some blocks fail their checksums"
			}
		}
		if sound {
			return plan, nil
		}
		var err error
		if plan, err = f.plan(f.buf.Deal, have); err != nil {
			return nil, err
		}
	}
}

// load reads the runs of the given rows that are not here yet, all at once.
func (f *frameWork) load(rows []int) {
	var wg sync.WaitGroup
	var mu sync.Mutex
	missing := slices.DeleteFunc(slices.Clone(rows), func(row int) bool { return f.loaded[row] || !f.usable[row] })
	for len(missing) > 0 {
		first, n := missing[0], 1
		for n < len(missing) && missing[n] == first+n && missing[n]%f.buf.Alpha != 0 {
			n++
		}
		missing = missing[n:]
		wg.Go(func() {
			i := f.buf.Holder(first)
			read, err := f.conns[i].ReadAt(f.id, f.buf.RunBytes(first, n), f.buf.RunOffset(f.buf.Frame, first))
			mu.Lock()
			defer mu.Unlock()
			f.read, f.used = f.read+int64(read), f.used.With(i)
			f.hung = f.hung || errors.Is(err, node.ErrTimeout)
			for row := first; row < first+n; row++ {
				f.loaded[row], f.usable[row] = true, err == nil
			}
		})
	}
	wg.Wait()
}

// store gives the targets their files, if those are complete or add to what they have.
func (b *rebuilding) store(complete bool) (written int64, err error) {
	var gaining lrc.Set
	for _, i := range (b.targets & b.conns.Alive()).Nodes() {
		size, held := b.files[i].Len(), b.conns[i].Size(b.id)
		improves := size > held || complete && size == held
		if improves && size > int64(b.scheme.FirstFrame()) {
			gaining = gaining.With(i)
		}
	}
	errs := b.conns.Each(gaining, func(i int, conn *fleet.Connection) error {
		if err := conn.MarkUnchecked(b.id); err != nil {
			return err
		}
		return b.files[i].Commit()
	})
	for _, i := range gaining.Nodes() {
		if errs[i] == nil {
			written += b.files[i].Len()
		}
	}
	return written, errors.Join(errs...)
}
