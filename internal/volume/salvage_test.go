package volume

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/internal/wire"
	"github.com/lrcfs/lrcfs/stripe"
	"github.com/lrcfs/lrcfs/test/tamper"
)

var pasts = flag.Uint64("pasts", 1, "how many volumes have each of their stripes spoiled")

// A spot is one stripe on the nodes.
type spot struct {
	segment       format.SegmentID
	frame, stripe int
}

func (s spot) String() string {
	return fmt.Sprintf("%s%d,%d,%d", s.segment.Kind, s.segment.Seq, s.frame, s.stripe)
}

func (p *past) spots(t *testing.T) (all []spot) {
	files := p.nodes[0].Files()
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if id, ok := format.ParseSegmentName(name); ok {
			must(tamper.Fault{Chosen: func(b tamper.Block) bool {
				if b.Row == 0 {
					all = append(all, spot{id, b.Frame, b.Stripe})
				}
				return false
			}}.Apply(files[format.IdentityName], name, files[name]))(t)
		}
	}
	return all
}

func (p *past) spotsOf(t *testing.T, kind format.Kind) []spot {
	return slices.DeleteFunc(p.spots(t), func(s spot) bool { return s.segment.Kind != kind })
}

func (p *past) stripeSize(kind format.Kind) int { return p.scheme.Geometry(kind).StripePayload() }

// spoiled returns a closed copy of the volume, with no index, in which no node
// has a sound block of the given stripes.
func (p *past) spoiled(t *testing.T, header bool, spots ...spot) *fixture {
	nodes := make([]*nodetest.Mem, len(p.nodes))
	for i, n := range p.nodes {
		nodes[i] = n.Clone()
		files := n.Files()
		for name, content := range files {
			id, _ := format.ParseSegmentName(name)
			if !slices.ContainsFunc(spots, func(s spot) bool { return s.segment == id }) {
				continue
			}
			chosen := func(b tamper.Block) bool { return slices.Contains(spots, spot{id, b.Frame, b.Stripe}) }
			must(tamper.Fault{Chosen: chosen, Header: header}.Apply(files[format.IdentityName], name, content))(t)
			nodes[i].SetFile(name, content)
		}
	}
	return &fixture{tb: t, rig: ledgertest.On(t, nodes, ledger.Options{}), logged: &bytes.Buffer{}}
}

// try opens the volume, which is closed when the test ends.
func (f *fixture) try(o ledger.Options) error {
	o.Manual = true
	f.rig.Options = o
	if err := f.rig.Open(); err != nil {
		return err
	}
	f.Volume = must(Open(f.rig.Ledger, zerolog.Nop()))(f.tb)
	f.tb.Cleanup(f.Close)
	return nil
}

func (f *fixture) shut() {
	f.Close()
	f.rig.Close()
}

// salvage opens a volume that refuses to open otherwise.
func (f *fixture) salvage(readOnly bool) (loss ledger.Loss, found *Salvage) {
	found = &Salvage{}
	check(f.tb, f.try(ledger.Options{ReadOnly: readOnly, Tree: found, RollBack: func(l ledger.Loss) error {
		loss = l
		return nil
	}}))
	return loss, found
}

func (f *fixture) lookAtSnapshot(name string) view {
	return f.look(must(f.Lookup(Snapshots, name))(f.tb).Ino)
}

func TestEachLostStripeCostsWhatItHeld(t *testing.T) {
	t.Parallel()
	for seed := range *pasts {
		p := newPast(t, seed)
		spots, kinds := p.spots(t), map[format.Kind]int{}
		for _, s := range spots {
			kinds[s.segment.Kind]++
			t.Run(fmt.Sprint(seed, ",", s), func(t *testing.T) { p.checkLoss(t, p.spoiled(t, false, s), s) })
			if s.stripe == 0 {
				t.Run(fmt.Sprint(seed, ",", s, ",header"), func(t *testing.T) { p.checkLoss(t, p.spoiled(t, true, s), s) })
			}
		}
		equal(t, "the kinds of segment", len(kinds), 4)
		t.Log("stripes:", kinds)
	}
}

func (p *past) checkLoss(t *testing.T, f *fixture, s spot) {
	err := f.try(ledger.Options{ReadOnly: true})
	if err == nil {
		p.checkLostBytes(t, f, s)
		return
	}
	if s.segment.Kind != format.KindJournal || !errors.Is(err, stripe.ErrUnreadable) && !errors.Is(err, stripe.ErrRollback) {
		t.Fatalf("the volume does not open: %v", err)
	}
	loss, found := f.salvage(true)
	if !loss.Damaged() {
		equal(t, "the commit that is kept", loss.Number, p.last-1)
		sameTree(t, f.look(Root), p.at(loss.Number))
		return
	}
	if len(loss.Skipped) != 1 || loss.Skipped[0].First != loss.Skipped[0].Last || loss.Number != p.last {
		t.Fatalf("one stripe of %d commits is lost, and %s", p.last, loss)
	}
	p.checkSalvage(t, f, found, func(ino Ino) bool { return p.touches(loss.Skipped[0].First, ino) })
	p.checkKept(t, f)
}

// touches reports whether a commit may have a record about an inode.
func (p *past) touches(commit uint64, ino Ino) bool {
	if compaction := p.trees[commit] == nil; compaction {
		return p.upTo(commit).knows(ino)
	}
	return !p.at(commit - 1)[ino].sameAs(p.at(commit)[ino])
}

// With more stripes lost there is no bound, but still no wrong byte.
func TestSalvageOfManyLostStripes(t *testing.T) {
	t.Parallel()
	for seed := range *pasts {
		p := newPast(t, seed)
		rng := rand.New(rand.NewPCG(seed, 1))
		spots := slices.DeleteFunc(p.spots(t), func(s spot) bool { return s.segment.Kind == format.KindKeys })
		for round := range 8 {
			rng.Shuffle(len(spots), func(i, j int) { spots[i], spots[j] = spots[j], spots[i] })
			chosen := slices.Clone(spots[:2+round])
			if round%4 == 3 {
				chosen = append(chosen, p.spotsOf(t, format.KindCheckpoint)...)
			}
			t.Run(fmt.Sprint(seed, ",", round), func(t *testing.T) {
				f := p.spoiled(t, round%2 == 0, chosen...)
				loss, _ := f.salvage(true)
				if !loss.Damaged() {
					p.checkAllBytes(t, f)
					return
				}
				p.upTo(loss.Number).checkAllBytes(t, f)
				p.upTo(loss.Number).checkKept(t, f)
			})
		}
	}
}

// A value that holds records must not have them taken for the volume's own.
func TestSalvageTakesNoRecordsOutOfAValue(t *testing.T) {
	t.Parallel()
	a := newAuthor(t, 0)
	victim, carrier := a.file(Root, "victim", a.bytes(10)), a.file(Root, "carrier", a.bytes(10))
	forged := must(a.load("test", victim))(t)
	forged.Mode |= syscall.S_ISUID
	record := wire.AppendBlob(wire.AppendBlob(nil, inodeKey(victim)), forged.encode())
	for _, name := range []string{"user.seen", "user.spoiled"} {
		check(t, a.SetXattr(carrier, name, bytes.Repeat(record, 30_000/len(record)), XattrMode{}, false))
		a.commit(0)
	}
	a.mkdir(Root, "last")
	a.commit(0)
	p := a.finish()
	spots := p.spotsOf(t, format.KindJournal)
	for s := slices.MaxFunc(spots, func(a, b spot) int { return a.stripe - b.stripe }); s.stripe >= 0; s.stripe-- {
		f := p.spoiled(t, false, s)
		f.salvage(true)
		equal(t, "the mode after losing "+s.String(), f.stat(victim).Mode, fileSpec.Mode)
	}
}

// crowdedPast has so many files that one commit, or its checkpoint, takes many stripes.
func crowdedPast(t *testing.T, files int, checkpoint bool) *past {
	a := newAuthor(t, 0)
	for i := range files {
		a.file(Root, fmt.Sprint("file-", i), a.bytes(10))
	}
	a.commit(0)
	if checkpoint {
		check(t, a.rig.Ledger.Compact(context.Background(), nil))
	}
	a.commit(0)
	a.file(Root, "last", a.bytes(10))
	a.commit(0)
	return a.finish()
}

// checkBound wants no more files harmed than have records in so many bytes.
func (p *past) checkBound(t *testing.T, f *fixture, bytes int) {
	_, found := f.salvage(true)
	const smallestRecord = 20
	got, harmed := f.look(Root), 0
	for ino, w := range p.at(p.last) {
		g := got[ino]
		if g != nil && ino != Root {
			p.checkBytes(t, ino, g)
		}
		if g.sameAs(w) || ino == Root {
			continue
		}
		harmed++
		named := slices.ContainsFunc(found.Findings, func(f Finding) bool { return f.Path == w.paths[0] || g != nil && f.Path == g.paths[0] })
		equal(t, w.paths[0]+" is named", named, true)
	}
	if harmed > bytes/smallestRecord {
		t.Errorf("%d files are harmed by the loss of %d bytes of records", harmed, bytes)
	}
	t.Logf("%d files harmed, %d findings", harmed, len(found.Findings))
}

func TestLostStripeOfALargeCommitSparesTheRest(t *testing.T) {
	t.Parallel()
	p := crowdedPast(t, 1000, false)
	spots := p.spotsOf(t, format.KindJournal)
	largest := slices.MaxFunc(spots, func(a, b spot) int { return a.stripe - b.stripe })
	for s := largest; s.stripe >= 0; s.stripe -= 3 {
		t.Run(s.String(), func(t *testing.T) {
			p.checkBound(t, p.spoiled(t, false, s), p.stripeSize(format.KindJournal)+1024)
		})
	}
}

func TestStripeLostInBothCopiesOfACheckpointSparesTheRest(t *testing.T) {
	t.Parallel()
	p := crowdedPast(t, 3000, true)
	spots := p.spotsOf(t, format.KindCheckpoint)
	half := len(spots) / 2
	for i, s := range spots[:half] {
		t.Run(s.String(), func(t *testing.T) {
			p.checkBound(t, p.spoiled(t, false, s, spots[half+i]), p.stripeSize(format.KindCheckpoint)+1024)
		})
	}
}

// checkLostBytes is for a volume that opens: only file bytes can be missing, no
// more than the stripe held, and a scrub names their files.
func (p *past) checkLostBytes(t *testing.T, f *fixture, s spot) {
	objects := must(f.rig.Ledger.Unreadable(context.Background(), []format.SegmentID{s.segment}))(t)
	size := p.stripeSize(s.segment.Kind)
	compare := func(got, want view, snap ledger.SnapshotID) {
		equal(t, "the count of inodes", len(got), len(want))
		lostBlocks, harmed := 0, 0
		for ino, w := range want {
			g := *got[ino]
			if slices.Contains(g.unreadable, true) {
				harmed++
				named := slices.Contains(objects[snap], ino.object()) || slices.Contains(objects[ledger.Live], ino.object())
				equal(t, "a scrub names "+w.paths[0], named, true)
			}
			for i, bad := range g.unreadable {
				if bad {
					lostBlocks++
					copy(block(g.content, i), block(w.content, i))
				}
			}
			g.unreadable = w.unreadable
			equal(t, w.paths[0]+" is right where it reads", g.sameAs(w), true)
		}
		if metadata := s.segment.Kind == format.KindKeys || s.segment.Kind == format.KindCheckpoint; metadata && harmed > 0 {
			t.Errorf("%d files are harmed by a stripe that has a second copy", harmed)
		}
		// A part of a block may be lost at either end of each file's bytes, and of each
		// range of the payload that the stripe held.
		ends := 2 * harmed
		if g := p.scheme.Geometry(s.segment.Kind); g.ByRow {
			ends += 2 * (g.Secure - 1)
		}
		if lostBlocks > size/BlockSize+ends {
			t.Errorf("a stripe of %d bytes cost %d blocks of %d files", size, lostBlocks, harmed)
		}
	}
	compare(f.look(Root), p.at(p.last), ledger.Live)
	for _, snap := range f.rig.Ledger.Snapshots() {
		compare(f.lookAtSnapshot(snap.Name), p.snapshots[snap.Name], snap.ID)
	}
	equal(t, "the count of snapshots", len(f.rig.Ledger.Snapshots()), len(p.snapshots))
}

func sameTree(t *testing.T, got, want view) {
	t.Helper()
	equal(t, "the count of inodes", len(got), len(want))
	for ino, w := range want {
		equal(t, w.paths[0]+" is right", got[ino].sameAs(w), true)
	}
}

// checkSalvage checks the live tree and the snapshots. touched reports whether
// the lost records may have been about an inode.
func (p *past) checkSalvage(t *testing.T, f *fixture, found *Salvage, touched func(Ino) bool) {
	live := f.look(Root)
	p.checkSalvagedTree(t, live, p.at(p.last), found.Findings, "", touched)
	for _, snap := range f.rig.Ledger.Snapshots() {
		p.checkSalvagedTree(t, f.lookAtSnapshot(snap.Name), p.snapshots[snap.Name], found.Findings, path.Join(SnapshotsName, snap.Name), touched)
	}
	for _, s := range live {
		if s.paths[0] != found.Report {
			continue
		}
		for _, finding := range found.Findings {
			equal(t, "the report has "+finding.String(), strings.Contains(string(s.content), finding.String()+"\n"), true)
		}
		return
	}
	t.Errorf("there is no report at %q", found.Report)
}

func (p *past) checkSalvagedTree(t *testing.T, got, want view, findings []Finding, top string, touched func(Ino) bool) {
	named := func(s *seen) bool {
		return slices.ContainsFunc(findings, func(f Finding) bool { return f.Path == path.Join(top, s.paths[0]) })
	}
	for ino, w := range want {
		switch g := got[ino]; {
		case g.sameAs(w):
		case ino == Root && g.Mode == w.Mode: // which has gained lost+found
		case !touched(ino) && !g.lacksOnlyHoles(w):
			t.Errorf("%s/%s is harmed, though no lost record was about it:\n%+v, want\n%+v", top, w.paths[0], g.brief(), w.brief())
		case g != nil && !named(g):
			t.Errorf("%s/%s is harmed, and not named:\n%+v, want\n%+v", top, g.paths[0], g.brief(), w.brief())
		}
	}
	for ino, g := range got {
		if g.paths[0] == lostFoundName || g.paths[0] == path.Join(lostFoundName, reportName) {
			continue
		}
		if want[ino] == nil && !named(g) {
			t.Errorf("%s/%s is back, and not named", top, g.paths[0])
		}
		if g.Mode&syscall.S_IFMT == syscall.S_IFREG {
			p.checkBytes(t, ino, g)
		}
	}
}

// lacksOnlyHoles allows for a sparse file that was changed after a lost commit.
// Nothing tells whether that commit filled its holes, so they have to give an error.
func (s *seen) lacksOnlyHoles(want *seen) bool {
	if s == nil || s.Size != want.Size {
		return false
	}
	reconciled := *s
	reconciled.content, reconciled.unreadable = slices.Clone(s.content), slices.Clone(s.unreadable)
	for i := range s.unreadable {
		b := block(want.content, i)
		if slices.Contains(b, 0) {
			reconciled.unreadable[i] = false
			copy(block(reconciled.content, i), b)
		}
	}
	return reconciled.sameAs(want)
}

func (s *seen) brief() string {
	if s == nil {
		return "nothing"
	}
	return fmt.Sprintf("%v %+v %.8x %v %s", s.places, s.Attr, s.content, slices.Index(s.unreadable, true), s.xattrs)
}

// checkBytes wants each block that reads to be one that the file once had.
func (p *past) checkBytes(t *testing.T, ino Ino, got *seen) {
	for i, bad := range got.unreadable {
		for _, tree := range p.trees {
			bad = bad || tree[ino] != nil && bytes.HasPrefix(block(tree[ino].content, i), block(got.content, i))
		}
		if !bad {
			t.Errorf("%s never had block %d as it reads now: %.40x", got.paths[0], i, block(got.content, i))
			return
		}
	}
}

func (p *past) checkAllBytes(t *testing.T, f *fixture) {
	trees := []view{f.look(Root)}
	for _, snap := range f.rig.Ledger.Snapshots() {
		trees = append(trees, f.lookAtSnapshot(snap.Name))
	}
	for _, tree := range trees {
		for ino, s := range tree {
			if p.knows(ino) && s.Mode&syscall.S_IFMT == syscall.S_IFREG {
				p.checkBytes(t, ino, s)
			}
		}
	}
}

// checkKept accepts the loss. The volume is then consistent, can be changed and
// compacted, and opens like any other with what salvage showed.
func (p *past) checkKept(t *testing.T, f *fixture) {
	shown := f.look(Root)
	f.shut()
	f.salvage(false)
	fresh := f.file(Root, "after", []byte("after"))
	equal(t, "an inode number is used again", p.knows(fresh), false)
	check(t, f.rig.Ledger.Compact(context.Background(), nil))
	f.shut()
	check(t, f.try(ledger.Options{}))
	f.wantContent(fresh, []byte("after"))
	kept := f.look(Root)
	equal(t, "the count of inodes", len(kept), len(shown)+1)
	for ino, s := range shown {
		k := kept[ino]
		same := k != nil && slices.Equal(k.places, s.places) && bytes.Equal(k.content, s.content) && slices.Equal(k.unreadable, s.unreadable)
		equal(t, s.paths[0]+" is kept as it was shown", same, true)
	}
	f.Close()
	f.checkTree()
}
