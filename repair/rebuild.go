package repair

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/lrcfs/lrcfs/internal/buffer"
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
	want    []int
	signed  func(format.Header) bool // nil without the keys

	files   [][]byte // by position
	buffers []*buffer.Buffer
	read    int64
	used    lrc.Set
}

func (r *Repairer) newRebuilding(gap fleet.Gap, targets lrc.Set) *rebuilding {
	b := &rebuilding{
		fleet: r.fleet, scheme: gap.Scheme, id: gap.ID, conns: r.fleet.Connections(gap.Scheme),
		targets: targets, want: gap.Scheme.Rows(targets), files: make([][]byte, gap.Scheme.Layout.Nodes),
	}
	b.helpers = gap.Sound & b.conns.Alive()
	if r.store != nil {
		b.signed = r.store.Signed
	}
	for _, i := range targets.Nodes() {
		buf := buffer.Get(int(gap.Length))
		b.buffers = append(b.buffers, buf)
		b.files[i] = append(buf.B[:0], gap.Scheme.SegmentHeader(gap.ID)...)
	}
	return b
}

func (b *rebuilding) release() {
	for _, buf := range b.buffers {
		buf.Release()
	}
}

// run builds the files up to length. After an error they hold the frames so far.
func (b *rebuilding) run(length int64, step func(read, offset int64) error) error {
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

// plan returns the cheapest way to the wanted rows, or an error that names the
// nodes whose rows are wanting.
func (b *rebuilding) plan(have lrc.Rows) (*lrc.Plan, error) {
	plan, err := plans.Repairer(b.scheme.Code, have, b.want)
	if err != nil {
		return nil, fmt.Errorf("%w; it needs more of these: %s", err, b.fleet.Describe(b.scheme.IDs(b.scheme.Lacking(have)&^b.targets)))
	}
	return plan, nil
}

// header reads a frame's header, from the helpers that are needed anyway if it can.
func (b *rebuilding) header(offset uint32, g format.Geometry) (format.Header, error) {
	plan, err := b.plan(b.scheme.Code.RowsOf(b.helpers))
	if err != nil {
		return format.Header{}, err
	}
	needed := b.scheme.Holding(plan.Inputs())
	for _, i := range append(needed.Nodes(), (b.helpers &^ needed).Nodes()...) {
		buf := make([]byte, format.FrameHeaderSize)
		n, err := b.conns[i].ReadAt(b.id, buf, int64(offset))
		b.read, b.used = b.read+int64(n), b.used.With(i)
		if err != nil {
			continue
		}
		if h, err := format.ParseHeader(buf, b.id, offset, g); err == nil && (b.signed == nil || b.signed(h)) {
			return h, nil
		}
		b.conns[i].Suspect(b.id, "a frame header is damaged")
	}
	return format.Header{}, fmt.Errorf("no node has a sound frame header at %d", offset)
}

func (b *rebuilding) frame(header format.Header) error {
	f := &frameWork{rebuilding: b, buf: b.scheme.NewFrameBuffer(header.Frame), usable: b.scheme.Code.RowsOf(b.helpers)}
	f.loaded = make(lrc.Rows, len(f.usable))
	defer func() { f.buf.Release(f.hung) }()
	usual, err := b.plan(f.usable)
	if err != nil {
		return err
	}
	rows, out := make([][]byte, len(f.usable)), make([][]byte, len(b.want))
	for stripe := range int(header.Frame.Stripes) {
		plan, err := f.soundPlan(usual, stripe)
		if err != nil {
			return err
		}
		f.buf.Stripe(stripe, rows)
		for i, row := range b.want {
			out[i] = rows[row]
		}
		plan.Apply(rows, out)
		for _, row := range b.want {
			f.buf.Runs[row].SetCRC(stripe)
		}
	}
	for _, i := range b.targets.Nodes() {
		b.files[i] = append(header.Append(b.files[i]), f.buf.Share(i)[format.FrameHeaderSize:]...)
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
				f.conns[row/f.buf.Alpha].Suspect(f.id, "some blocks fail their checksums")
			}
		}
		if sound {
			return plan, nil
		}
		var err error
		if plan, err = f.plan(have); err != nil {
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
			i := first / f.buf.Alpha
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
		size, held := int64(len(b.files[i])), b.conns[i].Size(b.id)
		improves := size > held || complete && size == held
		if improves && size > int64(b.scheme.FirstFrame()) {
			gaining = gaining.With(i)
		}
	}
	errs := b.conns.Each(gaining, func(i int, conn *fleet.Connection) error {
		if err := conn.MarkUnchecked(b.id); err != nil {
			return err
		}
		return conn.Put(b.id, b.files[i])
	})
	if errors.Is(errors.Join(errs...), node.ErrTimeout) {
		b.buffers = nil // a call that hangs may still read them
	}
	for _, i := range gaining.Nodes() {
		if errs[i] == nil {
			written += int64(len(b.files[i]))
		}
	}
	return written, errors.Join(errs...)
}
