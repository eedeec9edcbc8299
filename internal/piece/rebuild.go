package piece

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// Options configure Rebuild.
type Options struct {
	// Partial accepts helpers that hold different frames, and builds those that
	// they all hold.
	Partial bool
	// Progress is told the bytes written and expected. It may be nil.
	Progress func(done, total int64)
}

// A Result tells what Rebuild made.
type Result struct {
	Node         format.NodeID   `json:"node"`
	Helpers      []format.NodeID `json:"helpers"`
	ReadBytes    int64           `json:"read_bytes"` // of the helpers' shares
	WrittenBytes int64           `json:"written_bytes"`
	Partial      bool            `json:"partial"` // some helper held frames that another did not
}

// Rebuild makes a node in the vacant n. The identity is written last, so that n
// is no node until all is durable; after an error nothing is left in n.
func Rebuild(ctx context.Context, n node.Node, sources []Source, o Options) (Result, error) {
	if len(sources) == 0 {
		return Result{}, control.UsageError("no pieces were given")
	}
	if _, err := vacant(n); err != nil {
		return Result{}, err
	}
	b := &builder{Options: o, node: n}
	if err := b.open(sources); err != nil {
		return Result{}, err
	}
	if err := n.Make(); err != nil {
		return Result{}, err
	}
	info, err := vacant(n) // an absent directory could not be locked before
	if err != nil {
		return Result{}, err
	}
	err = b.build(ctx)
	if err == nil {
		err = b.name(info)
	}
	if err != nil {
		return Result{}, errors.Join(err, b.discard())
	}
	return b.result, nil
}

func vacant(n node.Node) (node.Info, error) {
	info, err := attach(n)
	if err != nil || !info.Exists {
		return info, err
	}
	files, err := node.List(n)
	for _, file := range files {
		if _, ours := format.ParseSegmentName(file.Name); ours || file.Name == format.IdentityName {
			return info, fmt.Errorf("%q already holds files of a node, which are never overwritten; use an empty directory", n.Location())
		}
	}
	return info, err
}

// A builder goes through the pieces side by side, so that they can be pipes.
type builder struct {
	Options
	node   node.Node
	recipe *recipe
	pieces []*reader // those with rows
	total  int64
	result Result

	made []string
	file node.Writer // of the last segment made
	buf  []byte
}

func (b *builder) open(sources []Source) error {
	var all []*reader
	for _, s := range sources {
		p, err := newReader(s)
		if err != nil {
			return err
		}
		all = append(all, p)
		if p.recipe.needs(p.helper.Node) {
			b.pieces = append(b.pieces, p)
		}
	}
	if err := match(all); err != nil {
		return err
	}
	b.recipe = all[0].recipe
	b.result = Result{Node: b.recipe.target, Helpers: b.recipe.helpers()}
	for _, s := range b.pieces[0].segments {
		b.total += s.size
	}
	if err := b.tolerate(matchSegments(b.pieces)); err != nil {
		return err
	}
	return b.advance(all)
}

// tolerate returns an unevenness unless a part of the node will do.
func (b *builder) tolerate(err error) error {
	if err != nil && b.Partial {
		b.result.Partial = true
		return nil
	}
	return err
}

func (b *builder) advance(pieces []*reader) error {
	for _, p := range pieces {
		if err := p.advance(); err != nil {
			return p.blame(err)
		}
		if len(p.stopped) > 0 {
			how := fmt.Sprintf("%s stops within segment %s, which is damaged on that node", p.name, p.stopped[0])
			if err := b.tolerate(uneven(how)); err != nil {
				return err
			}
			p.stopped = nil
		}
	}
	return nil
}

// earliest returns the pieces whose frame comes first, or none at the end.
func (b *builder) earliest() (found []*reader) {
	for _, p := range b.pieces {
		switch {
		case p.ended():
		case len(found) == 0 || p.header.Frame.Compare(found[0].header.Frame) < 0:
			found = append(found[:0], p)
		case p.header.Frame.Compare(found[0].header.Frame) == 0:
			found = append(found, p)
		}
	}
	return found
}

// build writes the frames that all the pieces have. Each piece has the start of
// each of its segments, so the files get no holes.
func (b *builder) build(ctx context.Context) (err error) {
	for at := b.earliest(); len(at) > 0; at = b.earliest() {
		header := at[0].header
		if i := slices.IndexFunc(at, func(p *reader) bool { return p.header != header }); i >= 0 {
			return fmt.Errorf("%s and %s disagree on the frame %s, so one of them is forged", at[0].name, at[i].name, header.Frame)
		}
		if i := slices.IndexFunc(b.pieces, func(p *reader) bool { return !slices.Contains(at, p) }); i >= 0 {
			err = b.tolerate(uneven(fmt.Sprintf("%s lacks the frame %s", b.pieces[i].name, header.Frame)))
		} else {
			err = b.write(header)
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if err := b.advance(at); err != nil {
			return err
		}
	}
	return b.closeFile()
}

// write works out the new node's share of the frame at hand, and appends it.
func (b *builder) write(header format.Header) error {
	f, r := header.Frame, b.recipe
	if f.Offset == r.FirstFrame() {
		if err := b.startFile(f.Segment); err != nil {
			return err
		}
	}
	g, deal := r.Geometry(f.Segment.Kind), r.Deal(f)
	plan := r.plan(deal)
	b.buf = slices.Grow(header.Append(b.buf[:0]), g.ShareSize(f))[:g.ShareSize(f)]
	runs := g.Runs(f, r.wanted(deal), b.buf[g.Header:])
	rows, out := make([][]byte, r.Layout.Nodes*g.Alpha), make([][]byte, len(runs))
	for stripe := range int(f.Stripes) {
		for _, p := range b.pieces {
			for i, row := range p.rows {
				rows[row] = p.runs[i].Block(stripe)
			}
		}
		for i, run := range runs {
			out[i] = run.Block(stripe)
		}
		plan.Apply(rows, out)
		for _, run := range runs {
			run.SetCRC(stripe)
		}
	}
	b.result.ReadBytes += int64(len(plan.Inputs())*g.RunSize(f) + len(b.pieces)*g.Header)
	return b.append(b.buf)
}

func (b *builder) startFile(id format.SegmentID) error {
	if err := b.closeFile(); err != nil {
		return err
	}
	file, err := b.node.Create(id.String())
	if err != nil {
		return err
	}
	b.file = file
	b.made = append(b.made, id.String())
	return b.append(b.recipe.SegmentHeader(id))
}

func (b *builder) append(p []byte) error {
	b.result.WrittenBytes += int64(len(p))
	if b.Progress != nil {
		b.Progress(b.result.WrittenBytes, b.total)
	}
	return b.file.Write(p)
}

func (b *builder) closeFile() error {
	if b.file == nil {
		return nil
	}
	defer func() { b.file = nil }()
	return errors.Join(b.file.Sync(), b.file.Close())
}

// name turns the files into a node. Only the volume can tell that they are all
// there and true, so the node vouches for nothing, and counts as never scrubbed.
func (b *builder) name(info node.Info) error {
	// An old roster can do no harm, and a forged new one would shut the node out.
	oldest, incarnation := b.pieces[0].helper, uint32(0)
	var served []format.NodeID
	for _, p := range b.pieces {
		if oldest.Roster.Supersedes(p.helper.Roster) {
			oldest = p.helper
		}
		peer, _ := p.helper.Peer(b.recipe.target)
		incarnation = max(incarnation, peer.Incarnation)
		served = append(served, p.served.In(b.recipe.Scheme)...)
	}
	identity := format.Identity{Volume: oldest.Volume, Node: b.recipe.target, Since: format.Never, Roster: oldest.Roster}
	for _, id := range b.recipe.Members {
		peer, _ := oldest.Peer(id)
		if id == identity.Node {
			peer.Incarnation, peer.Filesystem = incarnation+1, info.Filesystem
		}
		identity.Peers = append(identity.Peers, peer)
	}
	if len(served) > 0 {
		if err := b.put(format.ServedName, b.recipe.Served(served...).Bytes()); err != nil {
			return err
		}
	}
	return b.put(format.IdentityName, identity.Bytes())
}

func (b *builder) put(name string, data []byte) error {
	b.made = append(b.made, name) // a Put that fails may have got as far as the rename
	return b.node.Put(name, data)
}

// discard removes what was written, the identity first.
func (b *builder) discard() error {
	if b.file != nil {
		_ = b.file.Close() // it is about to be removed
	}
	for _, name := range slices.Backward(b.made) {
		if err := b.node.Remove(name); err != nil {
			return fmt.Errorf("the unfinished files could not be removed: %w", err)
		}
	}
	return nil
}
