package format

import (
	"errors"
	"testing"

	"github.com/lrcfs/lrcfs/internal/wire"
)

func TestEveryFlippedBitIsNoticed(t *testing.T) {
	s, keys := sampleScheme(t), NewKeys()
	g := s.Geometry(KindJournal)
	buf := s.NewFrameBuffer(Frame{sampleFrame.Segment, sampleFrame.Offset, 1})
	buf.Runs[0].SetCRC(0)
	block, tags := make([]byte, g.Block), keys.Tagger(sampleFrame.Segment).Frame(sampleFrame)
	tags.SetTag(1, block)
	identity, header := sampleIdentity(t).Bytes(), keys.Sign(Header{Frame: sampleFrame, Number: 1}).Append(nil)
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
		"header with a mended checksum": {header[:FrameHeaderSize-CRCSize], func() bool {
			h, err := ParseHeader(withHeaderChecksum(header, sampleFrame.Offset), sampleFrame.Segment, sampleFrame.Offset, g)
			return err == nil && keys.Signed(h)
		}},
		"run": {buf.RunBytes(0, 1), func() bool { return buf.Runs[0].Sound(0) }},
		"tag": {block, func() bool { return tags.Sound(1, block) }},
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

func TestBlockInTheWrongPlaceIsNoticed(t *testing.T) {
	s, keys := sampleScheme(t), NewKeys()
	buf := s.NewFrameBuffer(sampleFrame)
	buf.Runs[0].SetCRC(0)
	block := make([]byte, buf.Block)
	keys.Tagger(sampleFrame.Segment).Frame(sampleFrame).SetTag(0, block)
	later, elsewhere := sampleFrame, sampleFrame
	later.Offset++
	elsewhere.Segment.Seq++
	for _, place := range []struct {
		frame Frame
		n     int
	}{{sampleFrame, 1}, {later, 0}, {elsewhere, 0}} {
		other := s.NewFrameBuffer(place.frame)
		copy(other.RunBytes(place.n, 1), buf.RunBytes(0, 1))
		if other.Runs[place.n].Sound(0) || keys.Tagger(place.frame.Segment).Frame(place.frame).Sound(place.n, block) {
			t.Errorf("a block passes as number %d of %s", place.n, place.frame)
		}
	}
}

func TestReachEndsAtTheLastByteThatABlockNeeds(t *testing.T) {
	buf := sampleScheme(t).NewFrameBuffer(Frame{sampleFrame.Segment, sampleFrame.Offset, 3})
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
