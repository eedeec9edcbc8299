package stripe

import (
	"crypto/hmac"
	"fmt"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
)

// generationKeys are those of one generation.
type generationKeys struct {
	*format.Keys
	stripe [][]byte // every row of the key stripe; nil in format 1
}

// IndexKey returns the key under which the local index is encrypted.
func (s *Store) IndexKey() [32]byte { return s.keysOf(s.fleet.Newest().Generation).Index }

func (s *Store) keysOf(g format.Generation) generationKeys { return (*s.keys.Load())[g.Epoch] }

func (s *Store) addKeys(g format.Generation, keys generationKeys) {
	all := maps.Clone(*s.keys.Load())
	all[g.Epoch] = keys
	s.keys.Store(&all)
}

// keyless returns a generation whose keys have not been decoded, if there is one.
func (s *Store) keyless() *format.Scheme {
	for _, scheme := range s.fleet.Schemes() {
		if s.keysOf(scheme.Generation).Keys == nil {
			return scheme
		}
	}
	return nil
}

// drawKeys gives a new generation its keys, in memory.
func (s *Store) drawKeys(scheme *format.Scheme) error {
	if scheme.Has(format.Cipher) {
		return s.drawSecret(scheme)
	}
	s.addKeys(scheme.Generation, generationKeys{Keys: format.NewKeys()})
	return nil
}

// storeKeys writes every copy of a new generation's keys.
func (s *Store) storeKeys(scheme *format.Scheme) error {
	ids := scheme.KeyCopies()
	if !scheme.Has(format.Cipher) {
		ids = []format.SegmentID{scheme.KeySegment(), newSpare(scheme)}
	}
	for _, id := range ids {
		if err := s.writeKeys(scheme, id); err != nil {
			s.fleet.Drop(ids)
			return err
		}
	}
	return nil
}

func (s *Store) writeKeys(scheme *format.Scheme, id format.SegmentID) error {
	seg := s.newSegment(id, scheme, s.fleet.Connections(scheme))
	defer seg.close()
	if err := seg.append(true, frame{header: format.Header{Frame: scheme.KeyFrame(id)}}); err != nil {
		return fmt.Errorf("storing the keys: %w", err)
	}
	return nil
}

// keepKeys adds a generation's key segments to a catalog that is being made.
func (s *Store) keepKeys(scheme *format.Scheme, lengths map[format.SegmentID]int64) {
	ids := scheme.KeyCopies()
	if !scheme.Has(format.Cipher) {
		ids = s.keysToKeep(scheme, s.goodKeys(scheme, slices.Insert(s.spares(scheme), 0, scheme.KeySegment())))
	}
	for _, id := range ids {
		lengths[id] = scheme.KeyLength()
	}
}

// findKeys decodes a generation's keys from any copy.
func (s *Store) findKeys(scheme *format.Scheme) error {
	if scheme.Has(format.Cipher) {
		return s.findSecret(scheme)
	}
	return s.findStoredKeys(scheme)
}

// cipher returns that of a frame. A salt that the segment table has not given is
// read from a header.
func (s *Store) cipher(scheme *format.Scheme, f format.Frame) (*format.FrameCipher, error) {
	if c, ok := s.ciphers.Get(f.Segment); ok {
		return c.Frame(f), nil
	}
	keys, origin := s.keysOf(scheme.Generation), s.fleet.Origin(f.Segment)
	if keys.Locked() {
		return nil, ErrLocked
	}
	if scheme.Has(format.Cipher) && origin.Salt == (format.Salt{}) {
		salt, err := s.findSalt(scheme, f)
		if err != nil {
			return nil, err
		}
		origin.Salt = salt
	}
	c := keys.Segment(f.Segment, origin)
	s.ciphers.Add(f.Segment, c)
	return c.Frame(f), nil
}

// noteSalt saves reading a signed header again for its salt.
func (s *Store) noteSalt(h format.Header) {
	id := h.Frame.Segment
	scheme := s.fleet.SchemeOf(id)
	if scheme == nil || s.ciphers.Contains(id) {
		return
	}
	if keys := s.keysOf(scheme.Generation); !keys.Locked() {
		s.ciphers.Add(id, keys.Segment(id, format.Origin{Salt: h.Salt, Seed: s.fleet.Origin(id).Seed}))
	}
}

// findSalt tries the frame's own header, and then those before and after it, so
// that the loss of one header costs no frame.
func (s *Store) findSalt(scheme *format.Scheme, f format.Frame) (format.Salt, error) {
	for _, offset := range []uint32{f.Offset, scheme.FirstFrame(), uint32(scheme.Geometry(f.Segment.Kind).End(f))} {
		if h, ok := s.findHeader(scheme, f.Segment, offset); ok {
			return h.Salt, nil
		}
	}
	return format.Salt{}, s.headerLost(scheme, f.Segment, f.Offset)
}

func (s *Store) genuine(volume format.VolumeID) func(format.Roster) bool {
	return func(r format.Roster) (vouched bool) {
		for i, g := range r.Generations {
			if keys := s.keysOf(g); keys.Keys != nil {
				want := keys.RosterMAC(volume, r)
				vouched = hmac.Equal(want[:], r.MACs[i][:])
				if !vouched {
					return false
				}
			}
		}
		return vouched
	}
}

// sign makes a roster. The caller holds s.mu.
func (s *Store) sign(epoch uint64, generations []format.Generation) format.Roster {
	return s.signFor(s.fleet.Volume(), epoch, generations)
}

func (s *Store) signFor(volume format.VolumeID, epoch uint64, generations []format.Generation) format.Roster {
	r := format.Roster{Epoch: epoch, Floor: s.floor, Generations: generations, Stretch: s.passkey.Stretch}
	r.Wrapped = make([]format.WrappedKey, len(generations))
	for i, g := range generations {
		if g.Has(format.Cipher) {
			r.Wrapped[i] = s.keysOf(g).Wrap(s.passkey)
		}
	}
	for _, g := range generations {
		r.MACs = append(r.MACs, s.keysOf(g).RosterMAC(volume, r))
	}
	return r
}
