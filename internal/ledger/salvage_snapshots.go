package ledger

import (
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/index"
)

// guessUndo is called before a key is changed. If a lost commit changed it first,
// its undo entry is lost too, and the value that is about to be replaced is the
// best guess at what the snapshot saw.
func (s *salvage) guessUndo(key string) error {
	l := s.ledger
	if !isShared(key) {
		return nil
	}
	from, until := s.validity(key)
	for _, h := range s.lostRanges[from:] {
		_, guessed := s.undo[undoKey(h.snapshot, key)]
		if h.snapshot == Live || guessed || !h.covers(key) {
			continue
		}
		later := slices.DeleteFunc(slices.Clone(l.snapshots), func(snap Snapshot) bool { return snap.ID < h.snapshot })
		_, saved, err := l.saved(later, key)
		if err != nil {
			return err
		}
		old, err := l.index.Get(key)
		if err != nil {
			return err
		}
		if !saved {
			s.undo[undoKey(h.snapshot, key)] = guess{old, until}
		}
	}
	return nil
}

// giveUp deletes snapshots, and returns their names.
func (s *salvage) giveUp(which func(Snapshot) bool) (names []string) {
	l := s.ledger
	for i, snap := range l.snapshots {
		if !snap.deleted() && which(snap) {
			names = append(names, snap.Name)
			l.snapshots[i].Name = ""
			l.index.Apply([]index.Entry{{Key: snap.key(), Value: l.snapshots[i].value()}})
		}
	}
	return names
}

// reconcileSnapshots returns the snapshots that may be harmed, oldest first.
func (s *salvage) reconcileSnapshots() (states []*Remains, err error) {
	l := s.ledger
	if err := s.coverStrayUndo(); err != nil {
		return nil, err
	}
	if err := s.applyGuesses(); err != nil {
		return nil, err
	}
	// Nothing tells what the checkpoint's lost undo records held, and without them
	// a snapshot would show later bytes.
	s.given = s.giveUp(func(snap Snapshot) bool {
		inCheckpoint := snap.ID <= s.lastInCheckpoint
		return inCheckpoint && slices.ContainsFunc(s.lostRanges, func(h lostRange) bool {
			reachesUndo := h.to == "" || h.to > undoKey(snap.ID, "")
			return !h.inCommit && !isTreeKey(h.from) && reachesUndo
		})
	})
	// A snapshot from before every lost range has all its records, but may lack bytes.
	lacksBytes, err := s.anyUnreadable()
	if err != nil {
		return nil, err
	}
	for i, snap := range l.snapshots {
		if !snap.deleted() && (s.born[snap.ID] > 0 || lacksBytes) {
			states = append(states, &Remains{Reader: Reader{l, l.snapshots[i:]}, Name: snap.Name, salvage: s, version: s.born[snap.ID]})
		}
	}
	return states, nil
}

// coverStrayUndo records as deleted each snapshot that has undo entries but has
// lost its own record, since earlier snapshots read through those entries.
func (s *salvage) coverStrayUndo() error {
	l := s.ledger
	for id := SnapshotID(1); ; id++ {
		found := false
		if err := l.index.Scan(undoPrefix, undoKey(id, ""), func(key string, _ []byte) bool {
			id, _ = splitUndoKey(key)
			found = true
			return false
		}); err != nil {
			return err
		}
		if !found {
			return l.loadSnapshots()
		}
		if !slices.ContainsFunc(l.snapshots, func(snap Snapshot) bool { return snap.ID == id }) {
			stray := Snapshot{ID: id}
			l.index.Apply([]index.Entry{{Key: stray.key(), Value: stray.value()}})
		}
	}
}

// applyGuesses stores the guesses that no true undo record has overtaken. Those of
// a snapshot that has been purged since go to the one before, as its own did.
func (s *salvage) applyGuesses() error {
	l, applied := s.ledger, map[string]guess{}
	for _, guessed := range slices.Sorted(maps.Keys(s.undo)) {
		id, key := splitUndoKey(guessed)
		earlier := slices.DeleteFunc(slices.Clone(l.snapshots), func(snap Snapshot) bool { return snap.ID > id })
		if len(earlier) == 0 {
			continue
		}
		heir := earlier[len(earlier)-1:]
		_, saved, err := l.saved(heir, key)
		if err != nil {
			return err
		}
		if !saved {
			e := undoEntry(heir[0].ID, key, s.undo[guessed].value)
			l.index.Apply([]index.Entry{e})
			applied[e.Key] = s.undo[guessed]
		}
	}
	s.undo = applied
	return nil
}
