package decoder

import (
	"bytes"
	"encoding/binary"
	"maps"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// records are the map.
type records map[string]string

func (r records) apply(c cursor) {
	for len(c) > 0 && c[0] != 0 {
		key, value := c.blob(), c.blob()
		r[key] = value
		if value == "" {
			delete(r, key)
		}
	}
}

func (r records) with(prefix string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(r)), func(key string) bool { return !strings.HasPrefix(key, prefix) })
}

func (r records) digest(prefix string) (digest, size uint64) {
	for _, key := range r.with(prefix) {
		h := xxhash.NewWithSeed(xxhash.Sum64String(key))
		_, _ = h.WriteString(r[key]) // it cannot fail
		digest, size = digest+h.Sum64(), size+uint64(len(key)+len(r[key]))
	}
	return digest, size
}

type commit struct {
	base, last                       frame
	checkpointDigest, checkpointSize uint64
	digest, segmentDigest, size      uint64
	records                          cursor
}

func (v *Volume) commit(f frame) (k commit) {
	c := cursor(v.payload(f))
	c = c.take(c.u32())
	k.base, _, k.last = c.frame(), c.segment(), c.frame()
	k.checkpointDigest, k.checkpointSize, k.digest, k.segmentDigest, k.size = c.u64(), c.u64(), c.u64(), c.u64(), c.u64()
	c.take(3*8 + 4) // time, journal, garbage and the last snapshot
	k.records = c
	return k
}

// replay returns the map as of the floor, where an unmount leaves the last commit.
func (v *Volume) replay() records {
	r, head := records{}, v.commit(v.floor)
	for f := head.last; f != (frame{}); {
		c := cursor(v.payload(f))
		f = c.frame()
		r.apply(c)
	}
	digest, size := r.digest("")
	check(digest == head.checkpointDigest && size == head.checkpointSize, "the checkpoint's digest")

	var chain []header
	for f := v.floor; f != head.base; f = chain[len(chain)-1].previous {
		chain = append(chain, v.header(f.segment, f.offset))
	}
	for i, h := range slices.Backward(chain) {
		check(h.number == chain[0].number-uint64(i), "the number of commit %v", h.frame)
		r.apply(v.commit(h.frame).records)
	}
	digest, size = r.digest("")
	segments, _ := r.digest("S")
	check(digest == head.digest && size == head.size && segments == head.segmentDigest, "the last commit's digest")

	check(len(v.file(0, v.floor.segment)) == v.end(v.floor), "something follows the floor")
	for _, key := range r.with("S") {
		id := cursor(key[1:])
		s := id.segment()
		length, salt, _ := v.segmentRecord(r[key])
		check(s == v.floor.segment || len(v.file(0, s)) == length, "the length of %s", s.name())
		check(salt == nil || bytes.Equal(salt, v.header(s, v.firstFrame()).salt), "the recorded salt of %s", s.name())
	}
	return r
}

// segmentRecord splits the value of an S record. The salt and the seed may be nil.
func (v *Volume) segmentRecord(value string) (length int, salt, seed []byte) {
	c := cursor(value)
	length = int(c.uv())
	if len(c) > 0 && v.has(featureCipher) {
		salt = c.take(saltSize)
	}
	if len(c) > 0 && v.has(featureSeeds) {
		seed = c.take(keySize)
	}
	check(len(c) == 0, "%d bytes are left over in an S record", len(c))
	return length, salt, seed
}

// snapshots returns each snapshot's map, by name.
func (r records) snapshots() map[string]records {
	all, state := map[string]records{}, r
	for _, key := range slices.Backward(r.with("N")) {
		state = maps.Clone(state)
		for _, undo := range r.with("U" + key[1:]) {
			state[undo[5:]] = r[undo][1:]
			if r[undo][0] == 0 {
				delete(state, undo[5:])
			}
		}
		if name := r[key][8:]; name != "" {
			all[name] = state
		}
	}
	return all
}

func (v *Volume) object(r records, number, size uint64) []byte {
	content := make([]byte, size)
	for _, key := range r.with(string(binary.BigEndian.AppendUint64([]byte("C"), number))) {
		chunk := cursor(key[9:])
		at, epoch := uint64(chunk.u32())<<20, uint64(0)
		for c := cursor(r[key]); len(c) > 0; {
			at += c.uv()
			length := c.uv()
			epoch += uint64(c.sv())
			f := frame{segment{epoch, int(c.uv()), c.u8()}, int(c.uv()), int(c.uv())}
			at += uint64(copy(content[at:][:length], v.payload(f)[c.uv():]))
		}
	}
	return content
}
