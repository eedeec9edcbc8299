package decoder

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
)

const (
	headerSize = 73
	tagSize    = 16
)

type volume struct {
	generation
	code     code
	id       []byte
	dirs     map[int]string // by node ID
	floor    frame
	key      []byte
	payloads map[frame][]byte
}

func read(path ...string) []byte {
	b, err := os.ReadFile(filepath.Join(path...))
	check(err == nil, "%v", err)
	return b
}

func open(dirs []string) *volume {
	v := &volume{dirs: map[int]string{}, payloads: map[frame][]byte{}}
	var roster, mac []byte
	for _, dir := range dirs {
		c := envelope("lrcfsnod", read(dir, "lrcfs-node"))
		v.id = c.take(16)
		v.dirs[c.u16()] = dir
		c.take(16) // since and scrubbed
		start := c
		_, v.floor = c.u64(), c.frame()
		check(c.u8() == 1, "two generations")
		v.generation = c.generation()
		roster, mac = start[:len(start)-len(c)], c.take(16)
		check(c.u8()*22 == len(c), "the length of the peers")
	}
	v.code = newCode(v.generation)
	v.payload(frame{segment{v.epoch, 0, kindKeys}, v.firstFrame(), 1})
	check(bytes.Equal(mac, v.hash('r', v.id, roster)[:16]), "the roster's MAC")
	return v
}

func (v *volume) hash(letter byte, parts ...[]byte) []byte {
	h := hmac.New(sha256.New, v.key)
	h.Write(append([]byte{letter}, slices.Concat(parts...)...))
	return h.Sum(nil)
}

func (v *volume) firstFrame() int { return 67 + 2*len(v.members) }

func (v *volume) block(s segment) int {
	if s.kind < kindData {
		return v.narrow * len(v.code.field)
	}
	return v.wide * len(v.code.field)
}

func (v *volume) end(f frame) int {
	return f.offset + headerSize + v.code.alpha*f.stripes*(v.block(f.segment)+4)
}

func (v *volume) file(position int, s segment) []byte {
	b := read(v.dirs[v.members[position]], s.name())
	check(bytes.Equal(envelope("lrcfsseg", b[:v.firstFrame()]), slices.Concat(v.id, s.bytes(), v.stored)), "the start of %s", s.name())
	return b
}

type header struct {
	frame
	number   uint64
	previous frame
}

func (v *volume) header(s segment, offset int) header {
	b := v.file(0, s)[offset:][:headerSize]
	c := cursor(b)
	check(string(c.take(8)) == "lrcfsfrm", "the magic at %d of %s", offset, s.name())
	h := header{frame: frame{s, offset, c.u32()}, number: c.u64()}
	c.take(12) // members and data stripes
	h.previous = c.frame()
	check(bytes.Equal(c.take(16), v.hash('h', h.bytes(), b[:53])[:16]), "the MAC of %v", h.frame)
	check(uint32(c.u32()) == crc32.Checksum(append(h.bytes(), b[:69]...), castagnoli), "the checksum of %v", h.frame)
	return h
}

// symbols returns, for each stripe, the first K rows of the data nodes.
func (v *volume) symbols(f frame) [][][]byte {
	stripes, size, alpha := make([][][]byte, f.stripes), v.block(f.segment), v.code.alpha
	for node := range v.dimension {
		position := node/v.groupData*(v.groupData+v.groupParity) + node%v.groupData
		c := cursor(v.file(position, f.segment)[f.offset+headerSize:])
		for row := position * alpha; row < (position+1)*alpha; row++ {
			run := c.take(f.stripes * size)
			for s := range stripes {
				block, seed := run[s*size:][:size], crc32.Checksum(f.bytes(), castagnoli)+uint32(row*f.stripes+s)
				check(uint32(c.u32()) == crc32.Update(seed, castagnoli, block), "the checksum of row %d of %v", row, f)
				stripes[s] = append(stripes[s], block)
			}
		}
	}
	return stripes
}

func (v *volume) payload(f frame) (payload []byte) {
	if known := v.payloads[f]; known != nil {
		return known
	}
	var blocks [][]byte
	for _, symbols := range v.symbols(f) {
		blocks = append(blocks, v.code.decode(symbols)...)
	}
	if f.kind == kindKeys {
		v.key = blocks[0][:32]
	}
	check(v.header(f.segment, f.offset).frame == f, "the stripes of %v", f)
	key, _ := aes.NewCipher(v.hash('s', f.segment.bytes())) // the length is right
	gcm, _ := cipher.NewGCM(key)
	for j, block := range blocks {
		data, tag := block[:len(block)-tagSize], block[len(block)-tagSize:]
		check(bytes.Equal(tag, gcm.Seal(nil, appendU32(nil, f.offset, f.stripes, j), nil, data)), "tag %d of %v", j, f)
		payload = append(payload, data...)
	}
	v.payloads[f] = payload
	return payload
}
