package stripe

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

// In format 1, a generation's keys are in its key segment, and in a spare: another segment of
// that epoch and kind. Spares are found by listing the nodes, since the segment
// table cannot be read without the keys.
const keyCopies = 2

// newSpare draws the sequence number, because a spare is written under an old
// epoch, in which an absent node may hold any number that we would count to.
func newSpare(scheme *format.Scheme) format.SegmentID {
	var b [4]byte
	_, _ = rand.Read(b[:]) // it cannot fail
	return format.SegmentID{Epoch: scheme.Epoch, Seq: binary.BigEndian.Uint32(b[:]) | 1<<31, Kind: format.KindKeys}
}

// readKeys decodes one copy of the keys. They vouch for themselves: a liar can
// shift what is decoded, but cannot make tags for a key that it does not know.
func (s *Store) readKeys(scheme *format.Scheme, id format.SegmentID) (*format.Keys, error) {
	f, conns := scheme.KeyFrame(id), s.fleet.Connections(scheme)
	in := s.inspect(scheme, f, conns, conns.Alive())
	defer in.release()
	if s.keysOf(scheme.Generation).Keys == nil {
		in.cipher = func(data [][]byte) (*format.FrameCipher, error) {
			return format.KeysFrom(data[0]).Segment(id, format.Origin{}).Frame(f), nil
		}
	}
	if found, _ := in.solve(0); !found {
		return nil, fmt.Errorf("the volume's keys: %w", in.shortfall(in.soundRows(0)))
	}
	s.failures.forget(id)
	in.blame()
	return format.KeysFrom(in.data[0]), nil
}

// spares lists a generation's spare key segments that enough nodes hold to decode.
func (s *Store) spares(scheme *format.Scheme) []format.SegmentID {
	return slices.DeleteFunc(s.fleet.StoredOf(format.KindKeys), func(id format.SegmentID) bool {
		if id.Epoch != scheme.Epoch || id == scheme.KeySegment() {
			return true
		}
		_, held, _ := s.fleet.Holders(scheme, id, scheme.KeyLength())
		return !scheme.Code.CanDecode(held)
	})
}

func (s *Store) findStoredKeys(scheme *format.Scheme) error {
	keys, err := s.readKeys(scheme, scheme.KeySegment())
	if keys == nil {
		s.fleet.AwaitListings(context.Background())
	}
	for _, id := range s.spares(scheme) {
		if keys == nil {
			keys, _ = s.readKeys(scheme, id) // the first error names the nodes
		}
	}
	if keys == nil {
		return err
	}
	s.addKeys(scheme.Generation, generationKeys{Keys: keys})
	return nil
}

// goodKeys returns up to keyCopies of the given key segments that decode now.
func (s *Store) goodKeys(scheme *format.Scheme, ids []format.SegmentID) (good []format.SegmentID) {
	for _, id := range ids {
		if len(good) == keyCopies {
			break
		}
		if _, err := s.readKeys(scheme, id); err == nil {
			good = append(good, id)
		}
	}
	return good
}

// keysToKeep adds the key segment to the good copies, unless it has been
// replaced and no absent node could restore it. Older programs read no other.
func (s *Store) keysToKeep(scheme *format.Scheme, good []format.SegmentID) []format.SegmentID {
	first := scheme.KeySegment()
	_, held, _ := s.fleet.Holders(scheme, first, 1)
	beyondRepair := held == 0 || s.fleet.Connections(scheme).Alive() == scheme.All()
	if replaced := len(good) == keyCopies && beyondRepair; replaced || slices.Contains(good, first) {
		return good
	}
	return append(good, first)
}

// KeepSpares takes in the spare keys that a listing has found since SetHead, which a sweep
// would otherwise delete.
func (s *Store) KeepSpares() {
	for _, scheme := range s.fleet.Schemes() {
		lengths := map[format.SegmentID]int64{}
		s.keepKeys(scheme, lengths)
		for id, length := range lengths {
			if _, kept := s.fleet.Segment(id); !kept {
				s.fleet.Note(fleet.Segment{ID: id, Length: length})
			}
		}
	}
}

// ProtectKeys brings each generation of format 1 back to two copies of its keys that
// decode. It reads and writes nothing while there are two of which no read has
// failed. A key stripe of format 2 needs no more than repair.
func (s *Store) ProtectKeys() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, scheme := range s.fleet.Schemes() {
		if scheme.Has(format.Cipher) {
			continue
		}
		var kept []format.SegmentID
		for _, segment := range s.fleet.Metadata() {
			if segment.ID.Kind == format.KindKeys && segment.ID.Epoch == scheme.Epoch {
				kept = append(kept, segment.ID)
			}
		}
		if len(kept) != keyCopies || slices.ContainsFunc(kept, s.Doubted) {
			err = errors.Join(err, s.renewKeys(scheme, kept))
		}
	}
	return err
}

// renewKeys writes spares in place of bad copies. The caller holds s.mu.
func (s *Store) renewKeys(scheme *format.Scheme, kept []format.SegmentID) error {
	good := s.goodKeys(scheme, kept)
	for len(good) < keyCopies {
		id := newSpare(scheme)
		err := s.join()
		if err == nil {
			err = s.writeKeys(scheme, id)
		}
		if err == nil {
			s.Uncache(id)
			_, err = s.readKeys(scheme, id)
		}
		if err != nil {
			s.fleet.Drop([]format.SegmentID{id})
			return err
		}
		good = append(good, id)
	}
	keep := s.keysToKeep(scheme, good)
	if spent := slices.DeleteFunc(kept, func(id format.SegmentID) bool { return slices.Contains(keep, id) }); len(spent) > 0 {
		s.fleet.Drop(spent)
	}
	return nil
}
