package lrc

import (
	"bytes"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"
)

var defaultLayout = Layout{Zigzag, 10, 3, 2, 5, 1, 0, WatchAny}

// A tableRow is a line of testdata/layouts.tsv, whose figures were found by a
// separate program.
type tableRow struct {
	name    string
	layout  Layout
	columns map[string]string
}

func readTable(t testing.TB) []tableRow {
	t.Helper()
	text, err := os.ReadFile("testdata/layouts.tsv")
	if err != nil {
		t.Fatal(err)
	}
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	names := strings.Split(lines[0], "\t")
	var rows []tableRow
	for _, line := range lines[1:] {
		columns := map[string]string{}
		for i, value := range strings.Split(line, "\t") {
			columns[names[i]] = value
		}
		number := func(name string) int {
			n, err := strconv.Atoi(columns[name])
			if err != nil {
				t.Fatal(err)
			}
			return n
		}
		rows = append(rows, tableRow{columns["name"], Layout{
			Local(columns["local"]), number("nodes"), number("group_data"), number("group_parity"),
			number("dimension"), number("exposed_nodes"), number("exposed_repairs"), Watched(columns["watched"]),
		}, columns})
	}
	if len(rows) != 17 {
		t.Fatalf("the table has %d rows, want 17", len(rows))
	}
	return rows
}

func mustNew(t testing.TB, l Layout) *Code {
	t.Helper()
	c, err := New(l)
	if err != nil {
		t.Fatalf("%v: %v", l, err)
	}
	return c
}

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

// randomCode draws small layouts until one is possible.
func randomCode(rng *rand.Rand) *Code {
	for {
		l := Layout{
			[]Local{MDS, Zigzag, Paired}[rng.IntN(3)], 2 + rng.IntN(12), 1 + rng.IntN(5), 1 + rng.IntN(4),
			1 + rng.IntN(9), rng.IntN(3), rng.IntN(3), []Watched{WatchAny, WatchData}[rng.IntN(2)],
		}
		if l.Validate() != nil || l.dataRows() > 32 {
			continue
		}
		if c, err := New(l); err == nil {
			return c
		}
	}
}

// noise returns n blocks of random bytes.
func noise(rng *rand.Rand, n, size int) [][]byte {
	source := rand.NewChaCha8([32]byte{byte(rng.Uint32()), byte(rng.Uint32()), byte(rng.Uint32())})
	blocks := make([][]byte, n)
	for i := range blocks {
		blocks[i] = make([]byte, size)
		_, _ = source.Read(blocks[i])
	}
	return blocks
}

type stripe struct {
	code       *Code
	data, rows [][]byte
}

func newStripe(c *Code, rng *rand.Rand, plane int) stripe {
	size := plane * c.Degree()
	s := stripe{c, noise(rng, c.Secure(), size), noise(rng, c.rows(), size)}
	c.Encode(s.data, s.rows)
	return s
}

// check applies a plan to its inputs alone, and compares its outputs with truth.
func (s stripe) check(t testing.TB, p *Plan, have Rows, want []int, truth [][]byte) {
	t.Helper()
	rows := make([][]byte, len(s.rows))
	for i, row := range p.Inputs() {
		if !have[row] || i > 0 && row <= p.Inputs()[i-1] {
			t.Fatalf("%v: inputs %v are not ascending rows out of %v", s.code.layout, p.Inputs(), have)
		}
		rows[row] = bytes.Clone(s.rows[row])
	}
	out := noise(seeded(0), len(want), len(s.rows[0]))
	p.Apply(rows, out)
	for i, block := range want {
		if !bytes.Equal(out[i], truth[block]) {
			t.Fatalf("%v: wrong block %d from %v", s.code.layout, block, have)
		}
	}
	for _, row := range p.Inputs() {
		if !bytes.Equal(rows[row], s.rows[row]) {
			t.Fatalf("%v: Apply modified row %d", s.code.layout, row)
		}
	}
}

// decode checks the decoder for some blocks, and returns the rows that it read.
func (s stripe) decode(t testing.TB, have Rows, want []int) ([]int, error) {
	t.Helper()
	p, err := s.code.Decoder(have, want)
	if err != nil {
		return nil, err
	}
	s.check(t, p, have, want, s.data)
	return p.Inputs(), nil
}

// repair does the same for the repairer.
func (s stripe) repair(t testing.TB, have Rows, want []int) ([]int, error) {
	t.Helper()
	p, err := s.code.Repairer(have, want)
	if err != nil {
		return nil, err
	}
	s.check(t, p, have, want, s.rows)
	return p.Inputs(), nil
}

func setOf(nodes ...int) (s Set) {
	for _, node := range nodes {
		s = s.With(node)
	}
	return s
}

// without returns the rows that are left when nodes are lost.
func without(c *Code, lost ...int) Rows { return c.RowsOf(^setOf(lost...)) }

// absent lists the rows that are not at hand.
func absent(have Rows) (rows []int) {
	for row, ok := range have {
		if !ok {
			rows = append(rows, row)
		}
	}
	return rows
}
