package decoder

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"fmt"
	"maps"
	"slices"
)

// A Frame is what the nodes together store at one place of a segment.
type Frame struct {
	Segment string // the file's name
	Offset  int
	Kind    string // "keys", "journal", "data" or "checkpoint"
	Roles   []int  // by position
	Stripes []Stripe
	Payload []byte // nil for the key stripe of format 2
	Seed    []byte // from the segment's S record, or nil

	header header
}

func (f Frame) String() string {
	return fmt.Sprintf("the frame at %d of %s", f.Offset, f.Segment)
}

// Frames decodes every frame on the nodes, whether it is needed or dead.
func (v *Volume) Frames() (frames []Frame, err error) {
	defer catch(&err)
	everyFile := Node{}
	for _, node := range v.nodes {
		maps.Copy(everyFile, node)
	}
	for _, name := range slices.Sorted(maps.Keys(everyFile)) {
		var s segment
		var kind string
		if _, err := fmt.Sscanf(name, "%16x-%8x.%s", &s.epoch, &s.sequence, &kind); err != nil {
			continue
		}
		s.kind = slices.Index(kinds, kind)
		var seed []byte
		if value, ok := v.live["S"+string(s.bytes())]; ok {
			_, _, seed = v.segmentRecord(value)
		}
		for offset := v.firstFrame(); offset < len(v.file(0, s)); {
			h := v.header(s, offset)
			f := Frame{Segment: name, Offset: offset, Kind: kind, Roles: v.roles(h.frame), Stripes: v.stripes(h.frame), Seed: seed, header: h}
			if s.kind != kindKeys || !v.has(featureCipher) {
				f.Payload = v.payload(h.frame)
			}
			frames, offset = append(frames, f), v.end(h.frame)
		}
	}
	return frames, nil
}

// KeyStream returns what the cipher would add to data block j under a payload key.
func (f Frame) KeyStream(payloadKey []byte, j int) []byte {
	zeros := make([]byte, len(f.Stripes[0].Data[0])-tagSize)
	if f.header.salt == nil {
		return zeros
	}
	return f.header.cipher(payloadKey).Seal(nil, f.header.nonce(j), zeros, nil)[:len(zeros)]
}

// Gives reports whether a seed of 32 bytes gives the random rows that are stored for stripe s.
func (v *Volume) Gives(seed []byte, f Frame, s int) bool {
	stored := slices.Concat(v.symbols(f.Stripes[s].Rows)[:v.code.random]...)
	counter := appendU32(nil, f.header.offset, f.header.stripes, s, 0)
	stream := make([]byte, len(stored))
	cipher.NewCTR(must(aes.NewCipher(seed)), counter).XORKeyStream(stream, stream)
	return bytes.Equal(stream, stored)
}

// CheckSeeds checks that the seeds in the S records give the stored random rows,
// and returns how many frames have a seed.
func (v *Volume) CheckSeeds() (seeded int, err error) {
	frames, err := v.Frames()
	if err != nil {
		return 0, err
	}
	defer catch(&err)
	for _, f := range frames {
		if f.Seed == nil {
			continue
		}
		check(f.header.kind == kindData, "%s has a seed", f.Segment)
		for s := range f.Stripes {
			check(v.Gives(f.Seed, f, s), "the seed does not give the random rows of stripe %d of %v", s, f)
		}
		seeded++
	}
	return seeded, nil
}
