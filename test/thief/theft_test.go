package thief

import (
	"bytes"
	"crypto/subtle"
	"math"
	"slices"

	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/test/decoder"
)

// A theft is what the thief has.
type theft struct {
	nodes      lrc.Set
	passphrase string
	payloadKey []byte // if it has that from elsewhere
}

// A score says how the thief did on one secret.
type score struct {
	solved, right int    // bytes, counting each place where one is stored
	got           []bool // by byte of the secret
}

// Loot is what the thief got. Its lists name secrets, and are sorted.
type loot struct {
	whole  []string
	some   []string // those of which it got more bytes than chance gives, or all
	solved int      // bytes of secrets for which it had an answer, right or wrong
}

func (l loot) has(names ...string) bool {
	return !slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(l.whole, name) })
}

func (b *briefing) steal(th theft) (l loot) {
	scores := map[*secret]*score{}
	for _, s := range b.secrets {
		scores[s] = &score{got: make([]bool, len(s.bytes))}
	}
	derived := map[string]bool{}
	truth := keys(b.Keys)
	var tried [][]byte
	for _, t := range b.keyStripes {
		message := b.attack(t, th, scores)
		if slices.EqualFunc(message, tried, bytes.Equal) {
			continue // Argon2id is slow
		}
		tried = message
		guess := b.Derive(message, th.passphrase)
		for name, key := range keys(guess) {
			derived[name] = derived[name] || bytes.Equal(key, truth[name])
		}
		if guess.Payload != nil {
			th.payloadKey = guess.Payload
		} else if th.payloadKey == nil && derived["header key"] {
			th.payloadKey = guess.Header // as in format 1
		}
	}
	for _, t := range b.dataStripes {
		b.attack(t, th, scores)
	}

	for s, score := range scores {
		l.solved += score.solved
		whole := derived[s.name] || !slices.Contains(score.got, false) && score.beatsChance()
		if whole {
			l.whole = append(l.whole, s.name)
		}
		if whole || score.beatsChance() {
			l.some = append(l.some, s.name)
		}
	}
	slices.Sort(l.whole)
	slices.Sort(l.some)
	return l
}

// beatsChance is true of random answers less than once in 10¹² times.
func (s *score) beatsChance() bool {
	mean := float64(s.solved) / 256
	return float64(s.right) > mean+8*math.Sqrt(mean)+7
}

// attack solves one stripe, scores the answers, and returns the plain message as the thief then has it.
func (b *briefing) attack(t target, th theft, scores map[*secret]*score) [][]byte {
	var roles lrc.Set
	for _, position := range th.nodes.Nodes() {
		roles = roles.With(t.frame.Roles[position])
	}
	var held [][]byte
	for _, role := range roles.Nodes() {
		held = append(held, t.stripe.Rows[role*b.Alpha():][:b.Alpha()]...)
	}
	message := make([][]byte, len(t.told))
	for i, block := range t.told {
		message[i] = slices.Clone(block)
	}
	b.crypt(t, message, th.payloadKey)

	type answer struct{ variable, from, to int }
	var answers []answer
	variables := b.planes(slices.Concat(message, held))
	for _, s := range t.stretches {
		for _, solution := range b.solve(roles, s.pattern) {
			sum := variables[solution.variable][s.from:s.to]
			clear(sum)
			for i, factor := range solution.factors {
				if factor != 0 {
					addScaled(sum, variables[i][s.from:s.to], factor)
				}
			}
			answers = append(answers, answer{solution.variable, s.from, s.to})
		}
	}

	b.crypt(t, message, th.payloadKey)
	for _, a := range answers {
		block, start := a.variable/b.Degree(), a.variable%b.Degree()*len(variables[0])
		tally(scores, t.marks[block][start+a.from:start+a.to], variables[a.variable][a.from:a.to])
	}
	return message
}

// crypt turns a plain message into the one that is coded, or back. Without a key the thief hopes that they are the same.
func (b *briefing) crypt(t target, message [][]byte, key []byte) {
	if key == nil || t.frame.Kind == "keys" {
		return
	}
	for i, block := range message[b.Random():] {
		subtle.XORBytes(block, block, t.frame.KeyStream(key, t.stripe.Numbers[i]))
	}
}

//go:norace
func tally(scores map[*secret]*score, marks []mark, answers []byte) {
	var last *secret
	var s *score
	for i, m := range marks {
		if m.secret == nil {
			continue
		}
		if m.secret != last {
			last, s = m.secret, scores[m.secret]
		}
		s.solved++
		if answers[i] == m.secret.bytes[m.at] {
			s.right++
			s.got[m.at] = true
		}
	}
}

// inTheClear names the secrets of which a node's files show a part, in headers or anywhere else.
func (b *briefing) inTheClear(node decoder.Node) (names []string) {
	for name, content := range node {
		for _, m := range b.search(append([]byte(name), content...)) {
			if m.secret != nil && !slices.Contains(names, m.secret.name) {
				names = append(names, m.secret.name)
			}
		}
	}
	return names
}
