package format

import (
	"errors"
	"testing"

	"github.com/lrcfs/lrcfs/internal/wire"
)

// inBothFormats runs a test with a sample generation, its keys and a segment's origin.
func inBothFormats(t *testing.T, test func(*testing.T, *Scheme, *Keys, Origin)) {
	t.Run("format 1", func(t *testing.T) { test(t, sampleScheme(t, 1), NewKeys(), Origin{}) })
	t.Run("format 2", func(t *testing.T) {
		s := sampleScheme(t, 2)
		test(t, s, s.KeysOfStripe([][]byte{{1}}).WithNewDataKey(), s.NewOrigin(KindData, true))
	})
}

func TestEveryFlippedBitIsNoticed(t *testing.T) { inBothFormats(t, testFlippedBits) }

func testFlippedBits(t *testing.T, s *Scheme, keys *Keys, origin Origin) {
	g := s.Geometry(KindJournal)
	buf := s.NewFrameBuffer(Frame{sampleFrame.Segment, sampleFrame.Offset, 1})
	buf.Runs[0].SetCRC(0)
	block, tags := make([]byte, g.Block), keys.Segment(sampleFrame.Segment, origin).Frame(sampleFrame)
	tags.Encrypt(1, block, nil)
	identity, header := sampleIdentity(t, s.Format(), s.Format()).Bytes(), keys.Sign(Header{Frame: sampleFrame, Salt: origin.Salt, Number: 1}).Append(nil)
	for name, c := range map[string]struct {
		stored []byte
		sound  func() bool
	}{
		"identity": {identity, func() bool {
			_, err := ParseIdentity(identity)
			return !errors.Is(err, wire.ErrMalformed)
		}},
		"header": {header, func() bool {
			_, err := ParseHeader(header, sampleFrame.Segment, sampleFrame.Offset, g)
			return err == nil
		}},
		"header with a mended checksum": {header[:g.Header-CRCSize], func() bool {
			h, err := ParseHeader(withHeaderChecksum(header, sampleFrame.Offset, g), sampleFrame.Segment, sampleFrame.Offset, g)
			return err == nil && keys.Signed(h)
		}},
		"run": {buf.RunBytes(0, 1), func() bool { return buf.Runs[0].Sound(0) }},
		"tag": {block, func() bool { return tags.Decrypt(1, make([]byte, g.Block), block) }},
	} {
		if !c.sound() {
			t.Fatalf("the %s is not sound to begin with", name)
		}
		for bit := range 8 * len(c.stored) {
			if c.stored[bit/8] ^= 1 << (bit % 8); c.sound() {
				t.Fatalf("bit %d of the %s can change unnoticed", bit, name)
			}
			c.stored[bit/8] ^= 1 << (bit % 8)
		}
	}
}

func TestBlockInTheWrongPlaceIsNoticed(t *testing.T) { inBothFormats(t, testWrongPlace) }

func testWrongPlace(t *testing.T, s *Scheme, keys *Keys, origin Origin) {
	buf := s.NewFrameBuffer(sampleFrame)
	buf.Runs[0].SetCRC(0)
	block := make([]byte, buf.Block)
	keys.Segment(sampleFrame.Segment, origin).Frame(sampleFrame).Encrypt(0, block, nil)
	later, elsewhere := sampleFrame, sampleFrame
	later.Offset++
	elsewhere.Segment.Seq++
	for _, place := range []struct {
		frame Frame
		n     int
	}{{sampleFrame, 1}, {later, 0}, {elsewhere, 0}} {
		other := s.NewFrameBuffer(place.frame)
		copy(other.RunBytes(place.n, 1), buf.RunBytes(0, 1))
		if other.Runs[place.n].Sound(0) || keys.Segment(place.frame.Segment, origin).Frame(place.frame).Decrypt(place.n, make([]byte, len(block)), block) {
			t.Errorf("a block passes as number %d of %s", place.n, place.frame)
		}
	}
}

func TestReachEndsAtTheLastByteThatABlockNeeds(t *testing.T) {
	buf := sampleScheme(t, 2).NewFrameBuffer(Frame{sampleFrame.Segment, sampleFrame.Offset, 3})
	for row, run := range buf.Runs {
		for stripe := range 3 {
			run.SetCRC(stripe)
			share, reach := buf.Share(row/buf.Alpha), buf.Reach(row, stripe)
			for i := reach; i < len(share); i++ {
				share[i]++
			}
			if !run.Sound(stripe) {
				t.Fatalf("row %d of stripe %d needs more than %d bytes", row, stripe, reach)
			}
			if share[reach-1]++; run.Sound(stripe) {
				t.Fatalf("row %d of stripe %d needs fewer than %d bytes", row, stripe, reach)
			}
		}
	}
}
