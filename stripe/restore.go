package stripe

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// Findings tell what Restore saw and did.
type Findings struct {
	ReadBytes, WrittenBytes int64
	Damaged, Repaired       int  // blocks; a header counts as one
	Unsolved                bool // some stripes could not be decoded
	Read, Wrong, Liars      []format.NodeID
}

// Restore checks every share of a closed segment against the tags, and
// rewrites the copies that are wrong or absent on the given present nodes.
// pace is told the bytes read for each frame, and may wait or stop the work.
func (s *Store) Restore(segment fleet.Segment, targets lrc.Set, pace func(bytes int64) error) (Findings, error) {
	r, err := s.check(segment.ID, segment.Length, 0, pace)
	if err != nil {
		return Findings{}, err
	}
	// First, since the new files will look whole, which would allow a sweep.
	if r.certain() {
		s.fleet.SetLost(segment.ID, r.Unsolved)
	}
	if r.Unsolved {
		err = s.fleet.StoreStamps()
	}
	if err == nil {
		_, err = r.rewrite(targets)
	}
	for _, id := range r.Liars {
		s.log.Warn().Uint16("node", uint16(id)).Stringer("segment", segment.ID).Msg("a node altered its shares and their checksums")
	}
	return r.Findings, err
}

// A restoration collects the corrected files of one segment.
type restoration struct {
	Findings
	scheme    *format.Scheme
	id        format.SegmentID
	length    int64
	conns     fleet.Connections
	nodes     lrc.Set  // those that have answered throughout
	failed    lrc.Set  // those with a read that failed
	liars     lrc.Set  // those with a fault under a good CRC
	wrong     lrc.Set  // those with a fault
	files     [][]byte // by position, from a node's first fault on
	corrected []int
}

// check builds the right file for each node with a fault, and for those in always.
func (s *Store) check(id format.SegmentID, length int64, always lrc.Set, pace func(int64) error) (*restoration, error) {
	scheme, err := s.scheme(id)
	if err != nil {
		return nil, err
	}
	conns := s.fleet.Connections(scheme)
	r := &restoration{
		scheme: scheme, id: id, length: length, conns: conns, nodes: conns.Alive(),
		files: make([][]byte, len(conns)), corrected: make([]int, len(conns)),
	}
	r.checkStart(always)
	for offset := int64(scheme.FirstFrame()); offset < length; {
		header, err := s.Header(id, uint32(offset))
		if err != nil {
			r.Unsolved = true
			r.keepRest(offset)
			break
		}
		read := r.checkFrame(s.inspect(scheme, header.Frame, conns, r.nodes), header)
		if err := pace(read); err != nil {
			return nil, err
		}
		offset = scheme.Geometry(id.Kind).End(header.Frame)
	}
	r.Read, r.Wrong, r.Liars = scheme.IDs(r.nodes), scheme.IDs(r.wrong), scheme.IDs(culprits(r.liars, conns, id))
	return r, nil
}

func (r *restoration) checkStart(always lrc.Set) {
	want := r.scheme.SegmentHeader(r.id)
	errs := r.conns.Each(r.nodes, func(_ int, conn *fleet.Connection) error {
		// It is the disk that has to be right, and not this host's cache of it.
		if err := conn.Uncache(r.id); err != nil {
			return err
		}
		got := make([]byte, len(want))
		if _, err := conn.ReadAt(r.id, got, 0); err != nil || !bytes.Equal(got, want) {
			return fleet.ErrLacks
		}
		return nil
	})
	r.nodes &= r.conns.Alive()
	for _, i := range r.nodes.Nodes() {
		if errs[i] != nil {
			r.fault(i, 1, 1)
		}
		if errs[i] != nil || always.Has(i) {
			r.files[i] = append(make([]byte, 0, r.length), want...)
		}
	}
}

func (r *restoration) fault(position, damaged, corrected int) {
	r.wrong = r.wrong.With(position)
	r.Damaged += damaged
	r.corrected[position] += corrected
}

func (r *restoration) checkFrame(in *inspection, header format.Header) (read int64) {
	defer in.release()
	for stripe := range int(header.Frame.Stripes) {
		if _, corrected := in.solve(stripe); !corrected {
			r.Unsolved = true
		}
	}
	r.nodes &= in.asked
	r.failed |= in.failed
	r.liars |= in.liars
	r.ReadBytes += in.read
	want := header.Append(nil)
	for _, i := range r.nodes.Nodes() {
		share := in.buf.Share(i)
		if !bytes.HasPrefix(share, want) {
			copy(share, want)
			r.fault(i, 1, 1)
		}
		if in.wrong.Has(i) {
			r.fault(i, in.damaged[i], in.corrected[i])
		}
		if r.wrong.Has(i) && r.files[i] == nil {
			r.copyOwn(i, int64(header.Frame.Offset))
		}
		if r.files[i] != nil {
			r.files[i] = append(r.files[i], share...)
		}
	}
	return in.read
}

// copyOwn extends a node's new file to end with what the node holds there.
func (r *restoration) copyOwn(position int, end int64) {
	from := int64(len(r.files[position]))
	own := make([]byte, end-from)
	// A missing tail is left as zeros, but a start that was found good must still be there.
	if _, err := r.conns[position].ReadAt(r.id, own, from); err != nil && (from == 0 || !errors.Is(err, fleet.ErrLacks)) {
		r.nodes = r.nodes.Without(position)
		r.files[position] = nil
		return
	}
	r.files[position] = append(r.files[position], own...)
}

// keepRest leaves as they are the frames that cannot be found.
func (r *restoration) keepRest(offset int64) {
	for _, i := range r.nodes.Nodes() {
		if r.files[i] == nil && r.conns[i].Size(r.id) < r.length {
			r.copyOwn(i, offset)
		}
		if r.files[i] != nil {
			r.copyOwn(i, r.length)
		}
	}
}

// certain reports whether every node was read without failure.
func (r *restoration) certain() bool { return r.nodes == r.scheme.All() && r.failed == 0 }

// rewrite stores the corrected files, and returns the nodes that now have the
// best copy that there is.
func (r *restoration) rewrite(targets lrc.Set) (good lrc.Set, err error) {
	var puts lrc.Set
	for _, i := range (r.nodes & targets).Nodes() {
		size := r.conns[i].Size(r.id)
		short := size < r.length
		uncorrected := r.wrong.Has(i) && r.corrected[i] == 0
		// While an absent node may yet solve a stripe, no short file may be made to
		// look whole, and no bytes that failed to read may be overwritten.
		mayYetSolve := r.Unsolved && !r.certain()
		if mayYetSolve && (short || r.failed.Has(i) || uncorrected) {
			continue
		}
		if nothingToGain := r.files[i] == nil || uncorrected && !short; nothingToGain {
			good = good.With(i)
			continue
		}
		// What follows may be a torn commit, which is kept for now.
		if size > r.length && size <= format.MaxSegmentSize {
			r.copyOwn(i, size)
		}
		puts = puts.With(i)
	}
	puts &= r.nodes
	errs := r.conns.Each(puts, func(i int, conn *fleet.Connection) error { return conn.Put(r.id, r.files[i]) })
	for _, i := range puts.Nodes() {
		if errs[i] == nil {
			good = good.With(i)
			r.Repaired += r.corrected[i]
			r.WrittenBytes += int64(len(r.files[i]))
		}
	}
	for _, i := range r.nodes.Nodes() {
		if good.Has(i) {
			r.conns[i].Clear(r.id)
		} else if r.wrong.Has(i) {
			r.conns[i].Suspect(r.id, "it has bad blocks that are not mended yet")
		}
	}
	return good, errors.Join(errs...)
}

// finish writes the commit in force on every present node. A crash may have left
// it on few of them, or unsynced, and the next commit will stand on it.
func (s *Store) finish(commit format.Header) error {
	id := commit.Frame.Segment
	scheme, err := s.scheme(id)
	if err != nil {
		return err
	}
	r, err := s.check(id, scheme.Geometry(id.Kind).End(commit.Frame), scheme.All(), func(int64) error { return nil })
	if err != nil {
		return err
	}
	good, err := r.rewrite(scheme.All())
	if r.Unsolved { // then a file may be the best there is, and still lack the commit
		_, _, holding := s.examine(scheme, commit)
		good &= holding
	}
	if !scheme.Code.Quorum(good) {
		return errors.Join(fmt.Errorf("%w: commit %d could not be completed on %s",
			fleet.ErrNoQuorum, commit.Number, s.fleet.Describe(scheme.IDs(scheme.All()&^good))), err)
	}
	return nil
}
