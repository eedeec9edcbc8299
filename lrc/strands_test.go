package lrc

import (
	"bytes"
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/gf"
)

// withStrands returns the same code with strands on or off.
func withStrands(c *Code, on bool) *Code {
	other := newCode(c.shape, points(c.local.q, c.layout.dataRows()))
	other.strands = on
	return other
}

func TestStrandsGiveTheSameBytes(t *testing.T) {
	rng := seeded(21)
	var tried []*Code
	for _, row := range readTable(t) {
		tried = append(tried, mustNew(t, row.layout))
	}
	for range 40 {
		tried = append(tried, randomCode(rng))
	}
	used := 0
	for _, c := range tried {
		plain, stranded := withStrands(c, false), withStrands(c, true)
		if stranded.encoder().scratch > 0 {
			used++
		}
		s, rows := newStripe(plain, rng, 64), noise(rng, c.rows(), 64*c.Degree())
		for _, row := range c.RandomRows() {
			copy(rows[row], s.rows[row])
		}
		stranded.Encode(s.data, rows)
		if !slices.EqualFunc(rows, s.rows, bytes.Equal) {
			t.Fatalf("%v: the rows differ", c.layout)
		}
		// Blocks in any order, from parts of bundles, and with nodes lost.
		for trial := range 6 {
			have := without(c, rng.Perm(c.layout.Nodes)[:rng.IntN(c.layout.distance())]...)
			want := rng.Perm(c.Secure())[:c.Secure()-trial*c.Secure()/6]
			for _, code := range []*Code{plain, stranded} {
				p, err := code.Decoder(have, want)
				if err != nil {
					t.Fatalf("%v: %v", c.layout, err)
				}
				s.check(t, p, have, want, s.data)
			}
		}
	}
	if used < 8 {
		t.Errorf("only %d of the codes use strands", used)
	}
}

func TestStrandsAreForManyBlocks(t *testing.T) {
	c := withStrands(mustNew(t, defaultLayout), true)
	const (
		bundle  = 4 * 4 * 6 // to split or join
		product = 6 * 6
	)
	for blocks, want := range map[int]int{
		1:  4 * product,
		16: 5*bundle + 16*product, // in place of 64 products
	} {
		p := precoding{inputs: c.RandomRows(), factors: func(symbol int) gf.Vector { return c.masks[symbol] }}
		for i := range blocks {
			p.outputs = append(p.outputs, output{symbol: c.random + i, block: c.rows() + i})
		}
		if sums, _ := c.precode(p, c.rows()+blocks); c.cost(sums) != want {
			t.Errorf("%d masks take %d multiplications, want %d", blocks, c.cost(sums), want)
		}
	}
}
