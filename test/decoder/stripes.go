package decoder

import (
	"bytes"
	"hash/crc32"
	"slices"
)

func (v *Volume) firstFrame() int {
	const envelopeSize, volumeSize, segmentSize = 14, 16, 13
	return envelopeSize + volumeSize + segmentSize + len(v.stored)
}

func (v *Volume) headerSize() int {
	if v.has(featureCipher) {
		return 89
	}
	return 73
}

func (v *Volume) block(s segment) int {
	if s.kind < kindData {
		return v.narrow * len(v.code.field)
	}
	return v.wide * len(v.code.field)
}

func (v *Volume) end(f frame) int {
	return f.offset + v.headerSize() + v.code.alpha*f.stripes*(v.block(f.segment)+4)
}

func (v *Volume) file(position int, s segment) []byte {
	b, ok := v.nodes[v.members[position]][s.name()]
	check(ok, "position %d lacks %s", position, s.name())
	version, body := envelope("lrcfsseg", b[:v.firstFrame()])
	check(version == v.Format && bytes.Equal(body, slices.Concat(v.id, s.bytes(), v.stored)), "the start of %s", s.name())
	return b
}

type header struct {
	frame
	number   uint64
	previous frame
	salt     []byte
}

func (v *Volume) header(s segment, offset int) header {
	b := v.file(0, s)[offset:][:v.headerSize()]
	for position := range v.members {
		check(bytes.HasPrefix(v.file(position, s)[offset:], b), "position %d has another header at %d of %s", position, offset, s.name())
	}
	c := cursor(b)
	check(string(c.take(8)) == "lrcfsfrm", "the magic at %d of %s", offset, s.name())
	h := header{frame: frame{s, offset, c.u32()}, number: c.u64()}
	c.take(12) // members and data stripes
	h.previous = c.frame()
	if v.has(featureCipher) {
		h.salt = c.take(saltSize)
		check(!bytes.Equal(h.salt, make([]byte, saltSize)), "the salt of %v is zero", h.frame)
		check(offset == v.firstFrame() || bytes.Equal(h.salt, v.header(s, v.firstFrame()).salt), "the salt of %v", h.frame)
	}
	signed := b[:len(b)-len(c)]
	check(bytes.Equal(c.take(macSize), hash(v.Keys.Header, 'h', h.bytes(), signed)[:macSize]), "the MAC of %v", h.frame)
	check(uint32(c.u32()) == crc32.Checksum(append(h.bytes(), b[:len(b)-4]...), castagnoli), "the checksum of %v", h.frame)
	return h
}

// roles returns the role of each position.
func (v *Volume) roles(f frame) (roles []int) {
	turn := 0
	if f.kind == kindData && v.has(featureRotation) {
		start := crc32.Checksum(append(f.segment.bytes(), make([]byte, 8)...), castagnoli)
		turn = int(start/256) + f.offset/(v.end(f)-f.offset)
	}
	for group := range slices.Chunk(v.members, v.groupData+v.groupParity) {
		first := len(roles)
		for i := range group {
			roles = append(roles, first+(i+turn)%len(group))
		}
	}
	return roles
}

// A Stripe is one codeword of a frame.
type Stripe struct {
	Rows    [][]byte // as stored, by the code's row number
	Data    [][]byte // the data blocks, with their tags and not decrypted
	Numbers []int    // of the data blocks in the frame
}

func (v *Volume) stripes(f frame) []Stripe {
	stripes, size, alpha := make([]Stripe, f.stripes), v.block(f.segment), v.code.alpha
	roles := v.roles(f)
	for role := range roles {
		c := cursor(v.file(slices.Index(roles, role), f.segment)[f.offset+v.headerSize():])
		for row := role * alpha; row < (role+1)*alpha; row++ {
			run := c.take(f.stripes * size)
			for s := range stripes {
				block, start := run[s*size:][:size], crc32.Checksum(f.bytes(), castagnoli)+uint32(row*f.stripes+s)
				check(uint32(c.u32()) == crc32.Update(start, castagnoli, block), "the checksum of row %d of %v", row, f)
				stripes[s].Rows = append(stripes[s].Rows, block)
			}
		}
	}
	for s := range stripes {
		stripe := &stripes[s]
		stripe.Data = v.code.decode(v.symbols(stripe.Rows))
		for i := range stripe.Data {
			j := s*len(stripe.Data) + i
			if f.kind == kindData && v.has(featureRowOrder) {
				j = i*f.stripes + s
			}
			stripe.Numbers = append(stripe.Numbers, j)
		}
	}
	return stripes
}

// symbols returns the first K rows of the data nodes.
func (v *Volume) symbols(rows [][]byte) (symbols [][]byte) {
	for node := range v.dimension {
		role := node/v.groupData*(v.groupData+v.groupParity) + node%v.groupData
		symbols = append(symbols, rows[role*v.code.alpha:][:v.code.alpha]...)
	}
	return symbols
}

func (v *Volume) payload(f frame) []byte {
	if known := v.payloads[f]; known != nil {
		return known
	}
	h := v.header(f.segment, f.offset)
	check(h.frame == f, "the stripes of %v", f)
	aead, size := h.cipher(v.Keys.Payload), v.block(f.segment)-tagSize
	payload := make([]byte, f.stripes*(v.code.rank-v.code.random)*size)
	for _, stripe := range v.stripes(f) {
		for i, block := range stripe.Data {
			j := stripe.Numbers[i]
			var err error
			plain := block[:size]
			if v.has(featureCipher) {
				plain, err = aead.Open(nil, f.nonce(j), block, nil)
			} else {
				_, err = aead.Open(nil, f.nonce(j), block[size:], plain)
			}
			check(err == nil, "tag %d of %v", j, f)
			copy(payload[j*size:], plain)
		}
	}
	v.payloads[f] = payload
	return payload
}
