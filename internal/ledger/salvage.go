package ledger

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/pace"
)

// A Tree knows the records with lower-case keys, which salvage needs.
type Tree interface {
	// Valid reports whether a record is well formed. A nil value is a deletion.
	Valid(key string, value []byte) bool
	// Overhang returns how far into rest a record that began before it can reach,
	// if its key is below the given one, or "" for any key.
	Overhang(below string, rest []byte) int
	// Reconcile makes the states consistent, in order. The last is the live one.
	Reconcile(loss Loss, states []*Remains) error
}

// A lostRange is a range of keys whose records, as of one place in the history, may
// have been lost.
type lostRange struct {
	from, to string // to is "" if there is no end
	inCommit bool
	snapshot SnapshotID // the newest one at the time
}

func (h lostRange) covers(key string) bool {
	if h.inCommit { // a commit has only the shared keys in order
		return !isShared(key) || key >= h.from && (h.to == "" || key < h.to)
	}
	return key > h.from && (h.to == "" || key < h.to)
}

// A salvage replays a damaged history into an index in memory. A version is a
// count of lost ranges: the state that lies between that many and the next.
type salvage struct {
	ledger *Ledger
	tree   Tree
	history

	lostRanges []lostRange
	written    map[string]int     // the version in which a commit last set a key, if not 0
	born       map[SnapshotID]int // the version that a snapshot holds
	// undo has what snapshots saw of keys whose undo records may have been lost.
	undo             map[string]guess
	lostFrames       map[format.Frame]bool // of file bytes that came with commits
	stored           map[format.SegmentID]bool
	lastInCheckpoint SnapshotID
	given            []string // the names of the snapshots that are given up

	noteObject uint64
	note       []byte
}

type guess struct {
	value []byte
	until int // the first version in which it may be wrong
}

// salvage loads what is left of a history, and makes it consistent.
func (l *Ledger) salvage(h history, loss Loss, tree Tree) (*salvage, error) {
	if _, err := l.openIndex("", nil, nil); err != nil {
		return nil, err
	}
	l.head, l.state, l.snapshots = h.tip(), h.state, nil
	s := &salvage{
		ledger: l, tree: tree, history: h, written: map[string]int{}, born: map[SnapshotID]int{},
		undo: map[string]guess{}, lostFrames: map[format.Frame]bool{}, stored: map[format.SegmentID]bool{},
	}
	for _, id := range l.fleet.Stored() {
		s.stored[id] = l.fleet.SchemeOf(id) != nil
	}
	for _, step := range []func() error{s.replayCheckpoint, s.replayCommits, func() error { return s.reconcile(loss) }, s.install} {
		if err := step(); err != nil {
			return nil, errors.Join(fmt.Errorf("salvaging commit %d: %w", l.head.Number, err), l.index.Close(nil))
		}
	}
	return s, nil
}

func (s *salvage) replayCheckpoint() error {
	var sum tally
	last, inLostRange := "", false
	lost := func() {
		if !inLostRange {
			s.lostRanges = append(s.lostRanges, lostRange{from: last})
			inLostRange = true
		}
	}
	take := func(entries []index.Entry) {
		// A write that was tried twice leaves a frame twice.
		entries = slices.DeleteFunc(entries, func(e index.Entry) bool { return e.Key <= last })
		if len(entries) == 0 {
			return
		}
		if inLostRange {
			s.lostRanges[len(s.lostRanges)-1].to = entries[0].Key
		}
		last, inLostRange = entries[len(entries)-1].Key, false
		for _, e := range entries {
			sum.count(e.Key, e.Value, +1)
		}
		s.ledger.index.Apply(entries)
	}
	reader := recordReader{tree: s.tree, longValues: s.longValues, bound: func(key string) string {
		// Undo records hold the values of any key.
		if s.state.lastSnapshot == 0 || key < undoPrefix || isTreeKey(last) {
			return key
		}
		return ""
	}}
	for _, frames := range s.parts {
		if len(frames) == 0 {
			lost()
		} else {
			reader.read(s.ledger.readPayload(frames), format.FrameSize, take, lost)
		}
	}
	if len(s.lostRanges) == 0 && sum.all != s.state.checkpoint.digest {
		lost() // the last frames were not found
	}
	if err := s.ledger.loadSnapshots(); err != nil {
		return err
	}
	for _, snap := range s.ledger.snapshots {
		s.born[snap.ID] = len(s.lostRanges)
		s.lastInCheckpoint = snap.ID
	}
	return nil
}

func (s *salvage) replayCommits() error {
	l := s.ledger
	for _, commit := range s.chain {
		if !l.hasInlineData(commit) {
			s.lostFrames[l.inlineFrame(commit)] = true
		}
		_, entries, err := l.readCommit(commit)
		if err != nil {
			entries = s.remainsOf(commit)
		}
		if err := s.apply(entries); err != nil {
			return err
		}
	}
	return nil
}

// remainsOf notes the lost ranges in a commit, and returns its other records. A commit
// has the changed keys in order, and then any chunks that compaction has moved.
func (s *salvage) remainsOf(commit format.Header) (all []index.Entry) {
	var newest SnapshotID
	if kept := s.ledger.Snapshots(); len(kept) > 0 {
		newest = kept[len(kept)-1].ID
	}
	last, open := "", len(s.lostRanges) // lost ranges from open on have no end yet
	lost := func() { s.lostRanges = append(s.lostRanges, lostRange{from: last, inCommit: true, snapshot: newest}) }
	take := func(entries []index.Entry) {
		all = append(all, entries...)
		inOrder := slices.ContainsFunc(entries, func(e index.Entry) bool { return isTreeKey(e.Key) })
		for _, e := range entries {
			if !isShared(e.Key) {
				continue
			}
			for ; inOrder && open < len(s.lostRanges); open++ {
				s.lostRanges[open].to = e.Key
			}
			last = e.Key
		}
	}
	reader := recordReader{tree: s.tree, longValues: s.longValues, bound: func(key string) string {
		if isTreeKey(key) {
			return key
		}
		return ""
	}}
	const lengthSize = 4
	reader.read(s.ledger.readPayload(copies{commit.Frame}), lengthSize+len(summary{}.append(nil)), take, lost)
	return all
}

func (s *salvage) apply(entries []index.Entry) error {
	l, version := s.ledger, len(s.lostRanges)
	for _, e := range entries {
		if err := s.guessUndo(e.Key); err != nil {
			return err
		}
	}
	l.index.Apply(entries)
	for _, e := range entries {
		if version > 0 {
			s.written[e.Key] = version
		}
	}
	if slices.ContainsFunc(entries, func(e index.Entry) bool { return strings.HasPrefix(e.Key, snapshotPrefix) }) {
		if err := l.loadSnapshots(); err != nil {
			return err
		}
	}
	for _, snap := range l.snapshots {
		if _, known := s.born[snap.ID]; !known {
			s.born[snap.ID] = version
		}
	}
	// Undo records go only once their snapshot is deleted, which may have been lost.
	for _, e := range entries {
		if id, _ := splitUndoKey(e.Key); id != Live && e.Value == nil {
			s.giveUp(func(snap Snapshot) bool { return snap.ID == id })
		}
	}
	return nil
}

// validity returns the versions in which the live value of a key is sure to be right.
func (s *salvage) validity(key string) (from, until int) {
	from = s.written[key]
	until = from + 1
	for until <= len(s.lostRanges) && !s.lostRanges[until-1].covers(key) {
		until++
	}
	return from, until
}

// install makes the index the ledger's state.
func (s *salvage) install() error {
	l := s.ledger
	if l.readOnly && len(s.note) > 0 {
		l.stage.lastID++
		l.stage.frames[l.stage.lastID] = &pendingFrame{id: l.stage.lastID, data: s.note}
		s.placeNote(0, len(s.note), placeholder(l.stage.lastID))
	}
	if err := s.reconcileSegments(); err != nil {
		return err
	}
	var err error
	if l.state.tally, err = deriveAll(l.index); err != nil {
		return err
	}
	if err := l.loadCounts(l.state.tally.all); err != nil {
		return err
	}
	segments, err := l.loadTables()
	if err != nil {
		return err
	}
	l.metadata = l.state.tally.bytes
	l.store.SetHead(l.head, segments)
	return nil
}

// count sets the ledger's tally to that of the index.
func (s *salvage) count() (err error) {
	s.ledger.state.tally, err = tallyOf(s.ledger.index)
	return err
}

func (s *salvage) reconcile(loss Loss) error {
	if err := s.count(); err != nil {
		return err
	}
	if s.ledger.state.tally == s.state.tally { // later commits have replaced all that was lost
		s.lostRanges, s.undo, s.born, s.written = nil, nil, nil, nil
	}
	states, err := s.reconcileSnapshots()
	intact := !loss.Damaged() && len(s.lostRanges)+len(s.lostFrames) == 0
	if err != nil || s.tree == nil || intact {
		return err
	}
	return s.tree.Reconcile(loss, append(states, &Remains{Reader: Reader{ledger: s.ledger}, salvage: s, version: len(s.lostRanges)}))
}

// reconcileSegments makes the segment table hold all that is referred to, since
// anything else gets deleted, and nothing that has been deleted.
func (s *salvage) reconcileSegments() error {
	l := s.ledger
	lengths, origins := map[format.SegmentID]int64{}, map[format.SegmentID]format.Origin{}
	need := func(f format.Frame) {
		if s.stored[f.Segment] {
			lengths[f.Segment] = max(lengths[f.Segment], l.fleet.SchemeOf(f.Segment).Geometry(f.Segment.Kind).End(f))
		}
	}
	for _, commit := range s.chain {
		need(commit.Frame)
	}
	var changes []index.Entry
	needExtents := withExtents(func(_ string, extents chunk) error {
		for _, e := range extents {
			need(e.frame)
		}
		return nil
	})
	err := index.Each(l.index, "", func(key string, value []byte) error {
		if !strings.HasPrefix(key, segmentPrefix) {
			return needExtents(key, value)
		}
		id, record, err := parseSegment(key, value)
		if s.stored[id] {
			lengths[id], origins[id] = max(lengths[id], record.length), record.origin
		}
		changes = append(changes, index.Entry{Key: key})
		return err
	})
	for _, id := range slices.SortedFunc(maps.Keys(lengths), format.SegmentID.Compare) {
		changes = append(changes, index.Entry{Key: segmentKey(id), Value: segmentRecord{lengths[id], origins[id]}.value()})
	}
	l.index.Apply(changes)
	return err
}

// placeNote maps the note's bytes from off to end, which start a frame.
func (s *salvage) placeNote(off, end int, f format.Frame) {
	for at := off; at < end; at += chunkSize {
		c := chunk{{size: uint32(min(chunkSize, end-at)), frame: f, off: uint32(at - off)}}
		s.ledger.index.Apply([]index.Entry{{Key: chunkKey(s.noteObject, int64(at)), Value: c.encode()}})
	}
}

// keep makes the salvaged state the volume's, by one commit that names a
// checkpoint of it. Until then a crash leaves the damaged history as it was.
func (s *salvage) keep(indexDir string) error {
	l := s.ledger
	err := s.store()
	l.store.Seal()
	if err = errors.Join(err, l.index.Close(nil)); err != nil {
		return fmt.Errorf("storing what was salvaged: %w", err)
	}
	return l.load(l.head, indexDir)
}

func (s *salvage) store() error {
	l := s.ledger
	if err := l.writable(); err != nil {
		return err
	}
	copies := l.copiesThatFit(l.metadata + int64(len(s.note)))
	if copies == 0 {
		return errNoRoom
	}
	for off := 0; off < len(s.note); off += chunkSize {
		end := min(off+chunkSize, len(s.note))
		frames, err := l.store.Write(format.KindData, [][]byte{s.note[off:end]})
		if err != nil {
			return err
		}
		s.placeNote(off, end, frames[0])
	}
	if err := s.count(); err != nil {
		return err
	}
	c := l.lastReadView()
	defer c.view.Close()
	return l.commitCheckpoint(pace.New(context.Background(), pace.Options{}), c, copies)
}
