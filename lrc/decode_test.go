package lrc

import (
	"errors"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/lrcfs/lrcfs/gf"
)

func TestEveryLossPatternOfDefault(t *testing.T) {
	c := mustNew(t, defaultLayout)
	s := newStripe(c, seeded(1), 64)
	var decoded [11]int
	for lost := range All(10) + 1 {
		have := c.RowsOf(^lost)
		_, err := s.decode(t, have, sequence(0, c.Secure()))
		if (err == nil) != c.CanDecode(^lost) || err != nil && !errors.Is(err, ErrRank) {
			t.Fatalf("without %v: error %v, but CanDecode is %v", lost, err, c.CanDecode(^lost))
		}
		if err != nil {
			continue
		}
		decoded[lost.Len()]++
		if _, err := s.repair(t, have, absent(have)); err != nil {
			t.Fatalf("repair of %v: %v", lost, err)
		}
	}
	if want := [11]int{1, 10, 45, 120, 200, 200}; decoded != want {
		t.Errorf("patterns decoded by number of losses: %v, want %v", decoded, want)
	}
}

// localRank is the rank over GF(256) of the rows in each group, summed.
func localRank(c *Code, have Rows) (rank int) {
	for i, g := range c.groups {
		var m gf.Matrix
		for row, v := range g.rows {
			if have[c.firstRow(i)+row] {
				m = append(m, v)
			}
		}
		rank += m.Rank()
	}
	return rank
}

func TestDecodingSucceedsExactlyWhenTheRankAllows(t *testing.T) {
	rng := seeded(2)
	outcomes := map[bool]int{}
	for range 100 {
		c := randomCode(rng)
		s := newStripe(c, rng, 64)
		for range 4 {
			have := make(Rows, c.rows())
			for _, row := range rng.Perm(c.rows())[:min(c.rank()-1+rng.IntN(c.Alpha()+3), c.rows())] {
				have[row] = true
			}
			enough := localRank(c, have) >= c.rank()
			outcomes[enough]++
			if _, err := s.decode(t, have, rng.Perm(c.Secure())); (err == nil) != enough {
				t.Fatalf("%v: rows %v have rank %d of %d, but the error is %v", c.layout, have, localRank(c, have), c.rank(), err)
			}
			some := absent(have)
			rng.Shuffle(len(some), func(i, j int) { some[i], some[j] = some[j], some[i] })
			_, repairErr := s.repair(t, have, some[:rng.IntN(len(some)+1)])
			_, blockErr := s.decode(t, have, []int{rng.IntN(c.Secure()), rng.IntN(c.Secure())})
			if err := errors.Join(repairErr, blockErr); err != nil && (enough || !errors.Is(err, ErrRank)) {
				t.Fatalf("%v: rows %v: %v", c.layout, have, err)
			}
		}
	}
	if outcomes[true] < 100 || outcomes[false] < 100 {
		t.Errorf("the cases are lopsided: %v", outcomes)
	}
}

func TestDecoderReadsFewRows(t *testing.T) {
	c := mustNew(t, defaultLayout)
	s := newStripe(c, seeded(3), 128)
	all := sequence(0, c.Secure())
	for _, test := range []struct {
		name string
		have Rows
		want []int
		rows int
	}{
		{"nothing", without(c), nil, 0},
		{"one block", without(c), []int{9}, 5},
		{"everything", without(c), all, 20},
		{"one block, from its own rows alone", c.RowsOf(setOf(0, 5)), []int{9}, 5},
		{"one block of a lost node beside the random rows", without(c, 1), []int{0}, 6},
		{"one block of a lost node in the other group", without(c, 5), []int{9}, 7},
		{"one block without the random rows", without(c, 0), []int{9}, 9},
		{"everything without the random rows", without(c, 0), all, 20},
		{"everything without a node of the other group", without(c, 5), all, 22},
		{"one block across groups", without(c, 0, 1, 2), []int{0}, 20},
	} {
		if rows, err := s.decode(t, test.have, test.want); err != nil || len(rows) != test.rows {
			t.Errorf("%s: read %v, error %v; want %d rows", test.name, rows, err, test.rows)
		}
	}
}

// repairAlone rebuilds a node with every other group gone.
func repairAlone(t *testing.T, s stripe, node int) []int {
	t.Helper()
	c := s.code
	rows, err := s.repair(t, c.RowsOf(c.GroupNodes(c.Group(node)).Without(node)), sequence(node*c.Alpha(), c.Alpha()))
	if err != nil {
		t.Fatalf("%v: node %d: %v", c.layout, node, err)
	}
	return rows
}

func TestRepairTrafficOfTheTable(t *testing.T) {
	for _, row := range readTable(t) {
		s := newStripe(mustNew(t, row.layout), seeded(4), 64)
		for node := range row.layout.groupSize() {
			column := "repair_parity"
			if s.code.IsData(node) {
				column = "repair_data"
			}
			if got := len(repairAlone(t, s, node)); strconv.Itoa(got) != row.columns[column] {
				t.Errorf("%s: node %d is rebuilt from %d rows, want %s", row.name, node, got, row.columns[column])
			}
		}
	}
}

// Secrecy is worked out for certain rows, so a repair must read just those.
func TestRepairReadsWhatTheEavesdropperIsGranted(t *testing.T) {
	rng := seeded(5)
	for range 80 {
		c := randomCode(rng)
		s := newStripe(c, rng, 64)
		for i, g := range c.groups {
			for n, sight := range g.sights(c.firstRow(i), WatchAny) {
				node := i*c.layout.groupSize() + n
				if got := repairAlone(t, s, node); !slices.Equal(got, sight.watched) {
					t.Fatalf("%v: node %d is rebuilt from %v, want %v", c.layout, node, got, sight.watched)
				}
				want := g.rank()
				if !g.scalar() && (g.kind == Paired || c.IsData(node)) {
					want = (g.nodes() - 1) * g.alpha / g.parity
				}
				if len(sight.watched) != want {
					t.Fatalf("%v: node %d is rebuilt from %d rows, want %d", c.layout, node, len(sight.watched), want)
				}
			}
		}
	}
}

func TestRepairWithFewerHelpers(t *testing.T) {
	c := mustNew(t, defaultLayout)
	s := newStripe(c, seeded(6), 64)
	stray := without(c)
	stray[6] = false
	for _, test := range []struct {
		name string
		have Rows
		want []int
		rows int
	}{
		{"a stray row", stray, []int{6}, 3},
		{"a helper is missing", c.RowsOf(setOf(0, 3, 4)), sequence(4, 4), 12},
		{"two nodes of a group", c.RowsOf(setOf(2, 3, 4)), sequence(0, 8), 12},
		{"a node of each group", without(c, 1, 6), []int{4, 5, 6, 7, 24, 25, 26, 27}, 16},
		{"three nodes of a group", without(c, 0, 1, 2), sequence(0, 12), 20},
	} {
		if rows, err := s.repair(t, test.have, test.want); err != nil || len(rows) != test.rows {
			t.Errorf("%s: read %v, error %v; want %d rows", test.name, rows, err, test.rows)
		}
	}
	if _, err := c.Repairer(c.RowsOf(setOf(3, 4, 5, 6)), []int{0}); !errors.Is(err, ErrRank) {
		t.Errorf("repair from four nodes: %v, want ErrRank", err)
	}
}

func TestPlansRefuseBadRequests(t *testing.T) {
	c := mustNew(t, defaultLayout)
	for _, want := range [][]int{{-1}, {16}} {
		if _, err := c.Decoder(without(c), want); err == nil || errors.Is(err, ErrRank) {
			t.Errorf("Decoder of %v: %v", want, err)
		}
	}
	for _, want := range [][]int{{-1}, {40}, {4}, {0, 0}} {
		if _, err := c.Repairer(without(c, 0), want); err == nil || errors.Is(err, ErrRank) {
			t.Errorf("Repairer of %v: %v", want, err)
		}
	}
	if _, err := c.Decoder(nil, []int{0}); !errors.Is(err, ErrRank) {
		t.Errorf("Decoder from no rows: %v, want ErrRank", err)
	}
}

func TestConcurrentUse(t *testing.T) {
	c := mustNew(t, defaultLayout)
	have, want := without(c, 0, 1, 2), sequence(0, c.Secure())
	p, err := c.Decoder(have, want)
	if err != nil {
		t.Fatal(err)
	}
	var wg sync.WaitGroup
	for i := range 4 {
		wg.Go(func() {
			for range 5 {
				s := newStripe(c, seeded(uint64(i)), 64*(i+1))
				out := noise(seeded(0), len(want), len(s.data[0]))
				p.Apply(s.rows, out)
				if !slices.EqualFunc(out, s.data, slices.Equal) {
					t.Error("wrong data")
				}
			}
		})
	}
	wg.Wait()
}

func TestNoAllocation(t *testing.T) {
	c := mustNew(t, defaultLayout)
	s := newStripe(c, seeded(7), 64)
	p, err := c.Decoder(without(c, 0), sequence(0, c.Secure()))
	if err != nil {
		t.Fatal(err)
	}
	if n := testing.AllocsPerRun(200, func() { c.Encode(s.data, s.rows) }); n != 0 {
		t.Errorf("Encode allocates %v times", n)
	}
	if n := testing.AllocsPerRun(400, func() { p.Apply(s.rows, s.data) }); n != 0 {
		t.Errorf("Apply allocates %v times", n)
	}
}
