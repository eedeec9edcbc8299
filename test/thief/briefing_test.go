package thief

import (
	"bytes"
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/test/decoder"
)

const (
	window  = 8 // bytes that do not match by chance
	tagSize = 16
)

// A secret is a key, a seed, a name or a file's content.
type secret struct {
	name  string
	bytes []byte
}

// A mark says which byte of which secret lies at some place. The zero value is none.
type mark struct {
	secret *secret
	at     int
}

// A stretch is a run of positions in a stripe's planes that have one pattern.
type stretch struct {
	from, to int
	pattern  pattern
}

// A target is a stripe, and what the thief is told about it.
type target struct {
	frame     decoder.Frame
	stripe    decoder.Stripe
	told      [][]byte // the plain message, with zeros for all that is not known
	stretches []stretch
	marks     [][]mark // by block of the message; only to score the thief
}

// A briefing is all that the thief is told about a victim.
type briefing struct {
	*victim
	secrets     []*secret
	windows     map[[window]byte]mark
	keyStripes  []target
	dataStripes []target // all the others
}

func brief(t *testing.T, v *victim) *briefing {
	t.Helper()
	b := &briefing{victim: v, windows: map[[window]byte]mark{}}
	for name, key := range keys(v.Keys) {
		b.add(name, key)
	}
	for segment, seed := range v.seeds() {
		b.add("seed of "+segment, seed)
	}
	for i, f := range v.files {
		b.add(nameOf(i), f.name)
		b.add(contentOf(i), f.content)
	}
	for _, f := range v.frames {
		marks := b.search(f.Payload)
		for _, s := range f.Stripes {
			if f.Kind == "keys" {
				b.keyStripes = append(b.keyStripes, b.keyTarget(f, s))
			} else {
				b.dataStripes = append(b.dataStripes, b.dataTarget(f, s, marks))
			}
		}
	}
	return b
}

func (b *briefing) add(name string, bytes []byte) {
	s := &secret{name, bytes}
	b.secrets = append(b.secrets, s)
	for at := 0; at+window <= len(bytes); at++ {
		b.windows[[window]byte(bytes[at:])] = mark{s, at}
	}
}

// search marks each byte that is part of a secret.
func (b *briefing) search(data []byte) []mark {
	marks := make([]mark, len(data))
	for at := 0; at+window <= len(data); at++ {
		if m, ok := b.windows[[window]byte(data[at:])]; ok {
			for i := range window {
				marks[at+i] = mark{m.secret, m.at + i}
			}
		}
	}
	return marks
}

// keyTarget gives away any padding, whether or not the format is meant to have some.
func (b *briefing) keyTarget(f decoder.Frame, s decoder.Stripe) target {
	t := target{frame: f, stripe: s}
	var states [][]byte
	for _, block := range b.message(s) {
		state := bytes.Repeat([]byte{wanted}, len(block))
		for at := range block {
			if bytes.HasPrefix(block[at:], make([]byte, window)) {
				copy(state[at:], bytes.Repeat([]byte{known}, window))
			}
		}
		states, t.told, t.marks = append(states, state), append(t.told, make([]byte, len(block))), append(t.marks, b.search(block))
	}
	t.stretches = b.stretches(states)
	return t
}

// dataTarget gives away all of the payload but the secrets.
func (b *briefing) dataTarget(f decoder.Frame, s decoder.Stripe, inPayload []mark) target {
	t := target{frame: f, stripe: s}
	var states [][]byte
	for i, block := range b.message(s) {
		state, told, marks := bytes.Repeat([]byte{unknown}, len(block)), make([]byte, len(block)), make([]mark, len(block))
		if size := len(block) - tagSize; i >= b.Random() {
			start := s.Numbers[i-b.Random()] * size
			copy(marks, inPayload[start:][:size])
			for at := range size {
				state[at] = wanted
				if marks[at].secret == nil {
					state[at], told[at] = known, f.Payload[start+at]
				}
			}
		}
		states, t.told, t.marks = append(states, state), append(t.told, told), append(t.marks, marks)
	}
	t.stretches = b.stretches(states)
	return t
}

// stretches returns those in which something is wanted, given the state of each byte of each block.
func (b *briefing) stretches(states [][]byte) (all []stretch) {
	planes := b.planes(states)
	for at := range planes[0] {
		p := make([]byte, len(planes))
		for i, plane := range planes {
			p[i] = plane[at]
		}
		if last := len(all) - 1; last >= 0 && all[last].to == at && all[last].pattern == pattern(p) {
			all[last].to++
		} else if slices.Contains(p, wanted) {
			all = append(all, stretch{at, at + 1, pattern(p)})
		}
	}
	return all
}

// planes cuts blocks into the planes that are the variables of the algebra.
func (a *algebra) planes(blocks [][]byte) (planes [][]byte) {
	for _, block := range blocks {
		planes = slices.AppendSeq(planes, slices.Chunk(block, len(block)/a.Degree()))
	}
	return planes
}
