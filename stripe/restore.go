package stripe

import (
	"bytes"
	"errors"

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
	r, err := s.newRestoration(segment.ID, segment.Length, targets)
	if err != nil {
		return Findings{}, err
	}
	defer r.close()
	if err := s.check(r, 0, pace); err != nil {
		return Findings{}, err
	}
	r.noteFaults()
	// First, since the new files will look whole, which would allow a sweep.
	if r.certain() {
		s.fleet.SetLost(segment.ID, r.Unsolved)
	}
	if r.Unsolved {
		err = s.fleet.StoreStamps()
	}
	if err == nil {
		_, err = r.rewrite()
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
	nodes     lrc.Set              // those that have answered throughout
	failed    lrc.Set              // those with a read that failed
	liars     lrc.Set              // those with a fault under a good CRC
	wrong     lrc.Set              // those with a fault
	targets   lrc.Set              // those that may be rewritten
	files     []*fleet.Replacement // by position, from a target's first fault on
	corrected []int
}

func (s *Store) newRestoration(id format.SegmentID, length int64, targets lrc.Set) (*restoration, error) {
	scheme, err := s.scheme(id)
	if err != nil {
		return nil, err
	}
	if s.Locked() && !isKeyStripe(scheme, id) { // no tag would pass
		return nil, ErrLocked
	}
	conns := s.fleet.Connections(scheme)
	return &restoration{
		scheme: scheme, id: id, length: length, conns: conns, nodes: conns.Alive(), targets: targets,
		files: make([]*fleet.Replacement, len(conns)), corrected: make([]int, len(conns)),
	}, nil
}

func (r *restoration) close() {
	for _, file := range r.files {
		file.Close()
	}
}

// check builds the right file for each target with a fault, and for those in always.
func (s *Store) check(r *restoration, always lrc.Set, pace func(int64) error) error {
	scheme, id, conns := r.scheme, r.id, r.conns
	r.checkStart(always)
	for offset := int64(scheme.FirstFrame()); offset < r.length; {
		header, err := s.Header(id, uint32(offset))
		if err != nil {
			r.Unsolved = true
			r.keepRest(offset)
			break
		}
		read := r.checkFrame(s.inspect(scheme, header.Frame, conns, r.nodes), header)
		if err := pace(read); err != nil {
			return err
		}
		offset = scheme.Geometry(id.Kind).End(header.Frame)
	}
	r.Read, r.Wrong, r.Liars = scheme.IDs(r.nodes), scheme.IDs(r.wrong), scheme.IDs(culprits(r.liars, conns, id))
	return nil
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
		if (errs[i] != nil || always.Has(i)) && r.targets.Has(i) {
			r.files[i] = r.conns[i].NewReplacement(r.id, r.length)
			r.files[i].Append(want)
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
			r.files[i].Append(share)
		}
	}
	return in.read
}

// copyStep bounds the memory that copyOwn takes.
const copyStep = 16 << 20

// copyOwn extends a target's new file to end with what the node holds there.
func (r *restoration) copyOwn(position int, end int64) {
	if !r.targets.Has(position) {
		return
	}
	conn, fresh := r.conns[position], r.files[position] == nil
	if fresh {
		r.files[position] = conn.NewReplacement(r.id, r.length)
	}
	for file := r.files[position]; file.Len() < end; {
		own := make([]byte, min(end-file.Len(), copyStep))
		// A missing tail is left as zeros, but a start that was found good must still be there.
		if _, err := conn.ReadAt(r.id, own, file.Len()); err != nil && (fresh || !errors.Is(err, fleet.ErrLacks)) {
			file.Close()
			r.nodes, r.files[position] = r.nodes.Without(position), nil
			return
		}
		file.Append(own)
	}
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

// noteFaults leaves out the nodes that may have had their bad bytes from another.
func (r *restoration) noteFaults() {
	liars := culprits(r.liars, r.conns, r.id)
	for _, i := range r.wrong.Nodes() {
		switch conn := r.conns[i]; {
		case liars.Has(i):
			conn.NoteLie(alteredShares)
		case conn.Size(r.id) < r.length:
			conn.NoteGap()
		case !conn.Unchecked(r.id):
			conn.NoteDamage("some blocks were wrong, or could not be read")
		}
	}
}

// certain reports whether every node was read without failure.
func (r *restoration) certain() bool { return r.nodes == r.scheme.All() && r.failed == 0 }

// rewrite stores the corrected files, and returns the nodes that now have the
// best copy that there is.
func (r *restoration) rewrite() (good lrc.Set, err error) {
	var puts lrc.Set
	for _, i := range (r.nodes & r.targets).Nodes() {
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
	errs := r.conns.Each(puts, func(i int, _ *fleet.Connection) error { return r.files[i].Commit() })
	for _, i := range puts.Nodes() {
		if errs[i] == nil {
			good = good.With(i)
			r.Repaired += r.corrected[i]
			r.WrittenBytes += r.files[i].Len()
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
