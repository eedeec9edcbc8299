package lrc

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
	"unicode"
)

func TestImpossibleLayoutsNameTheirKey(t *testing.T) {
	for _, test := range []struct {
		key    string
		layout Layout
	}{
		{"local", Layout{}},
		{"local", Layout{"\x1b[2J" + Local(strings.Repeat("x", 1000)), 10, 3, 2, 5, 1, 0, WatchAny}},
		{"watched", Layout{Zigzag, 10, 3, 2, 5, 1, 0, "parity\n"}},
		{"nodes", Layout{MDS, 1, 1, 1, 1, 0, 0, WatchAny}},
		{"nodes", Layout{MDS, 65, 4, 1, 1, 0, 0, WatchAny}},
		{"group_parity", Layout{Zigzag, 10, 3, 0, 5, 1, 0, WatchAny}},
		{"group_parity", Layout{Zigzag, 10, 3, math.MaxInt, 5, 1, 0, WatchAny}},
		{"group_data", Layout{Zigzag, 10, math.MaxInt, 2, 5, 1, 0, WatchAny}},
		{"group_data", Layout{Zigzag, 10, 0, 2, 5, 1, 0, WatchAny}},
		{"group_data", Layout{Zigzag, 12, 3, 2, 5, 1, 0, WatchAny}},   // a group without data
		{"group_data", Layout{Paired, 64, 32, 32, 5, 1, 0, WatchAny}}, // alpha overflows
		{"group_data", Layout{Zigzag, 48, 4, 2, 5, 1, 0, WatchAny}},   // too many rows
		{"group_data", Layout{Zigzag, 21, 3, 4, 5, 1, 0, WatchAny}},   // too large a field
		{"dimension", Layout{Zigzag, 10, 3, 2, 7, 1, 0, WatchAny}},
		{"dimension", Layout{Zigzag, 10, 3, 2, 0, 0, 0, WatchAny}},
		{"exposed_nodes", Layout{Zigzag, 10, 3, 2, 5, 5, 0, WatchAny}},
		{"exposed_nodes", Layout{Zigzag, 10, 3, 2, 5, math.MinInt, 0, WatchAny}},
		{"exposed_repairs", Layout{Zigzag, 10, 3, 2, 5, 1, math.MaxInt, WatchAny}},
		{"exposed_repairs", Layout{Zigzag, 10, 3, 2, 5, 0, 2, WatchAny}}, // shows both groups
	} {
		_, err := New(test.layout)
		if e, ok := errors.AsType[*LayoutError](err); !ok || e.Key != test.key || e.Problem == "" || e.Remedy == "" {
			t.Errorf("%v: %v, want an error for %s", test.layout, err, test.key)
			continue
		}
		if text := err.Error() + test.layout.String(); len(text) > 400 || strings.ContainsFunc(text, unicode.IsControl) {
			t.Errorf("unfit to print: %q", text)
		}
	}
}

func FuzzLayout(f *testing.F) {
	f.Add("zigzag", 10, 3, 2, 5, 1, 0, "any")
	f.Add("paired", 7, 2, 2, 3, 1, 1, "data")
	f.Add("paired", 4, 1, 3, 1, 0, 0, "any")
	f.Add("zigzag", 7, 3, 1, 5, 1, 1, "any")
	f.Add("mds", 64, 3, 1, 40, 3, 2, "any")
	f.Add("mds", 20, 17, 3, 12, 3, 0, "any")
	f.Add("mds", math.MaxInt, math.MaxInt, math.MinInt, -1, 0, 0, "")
	f.Fuzz(func(t *testing.T, local string, nodes, data, parity, dimension, held, repairs int, watched string) {
		l := Layout{Local(local), nodes, data, parity, dimension, held, repairs, Watched(watched)}
		c, err := New(l)
		if err != nil {
			if _, ok := errors.AsType[*LayoutError](err); !ok {
				t.Fatalf("%v: %v is not a LayoutError", l, err)
			}
			return
		}
		s := newStripe(c, seeded(0), 64)
		if _, err := s.decode(t, c.RowsOf(^All(c.Distance()-1)), sequence(0, c.Secure())); err != nil {
			t.Fatalf("%v: %v", l, err)
		}
		repairAlone(t, s, 0)
		repairAlone(t, s, nodes-1)
	})
}

func TestSubfields(t *testing.T) {
	for _, test := range []struct {
		kind            Local
		data, parity, q int
	}{
		{MDS, 30, 1, 2}, {MDS, 1, 30, 2}, {MDS, 3, 2, 4}, {MDS, 2, 3, 4}, {MDS, 3, 3, 16}, {MDS, 15, 2, 16}, {MDS, 16, 2, 256},
		{Zigzag, 6, 2, 4}, {Zigzag, 4, 3, 4}, {Zigzag, 3, 4, 16}, {Zigzag, 4, 1, 2}, {Paired, 4, 2, 4},
	} {
		code, err := chooseLocal(Layout{test.kind, test.data + test.parity, test.data, test.parity, 1, 0, 0, WatchAny})
		if err != nil || code.q.size() != test.q || !newGroup(code, test.data).isMDS() {
			t.Errorf("%v: GF(%d), error %v", test, code.q.size(), err)
		}
	}
	if newGroup(localCode{Zigzag, 3, 2, 4, 1}, 3).isMDS() {
		t.Error("zigzag over GF(2) passed for MDS")
	}
}

func TestShortLastGroup(t *testing.T) {
	c := mustNew(t, Layout{Zigzag, 8, 3, 2, 4, 0, 1, WatchData})
	var data, protected Set
	for node := range 8 {
		if c.IsData(node) {
			data = data.With(node)
		}
		if c.Protects(node) {
			protected = protected.With(node)
		}
	}
	if want := setOf(0, 1, 2, 5); data != want || protected != want {
		t.Errorf("data nodes %v and protected nodes %v, want %v", data, protected, want)
	}
	if c.Groups() != 2 || c.Group(4) != 0 || c.Group(5) != 1 || c.GroupNodes(1) != setOf(5, 6, 7) {
		t.Errorf("%d groups, the last being %v", c.Groups(), c.GroupNodes(1))
	}
}

func TestProtects(t *testing.T) {
	if mustNew(t, defaultLayout).Protects(0) {
		t.Error("default allows for no watched repair")
	}
	c := mustNew(t, Layout{Paired, 5, 2, 3, 2, 0, 1, WatchAny})
	if !c.Protects(0) || !c.Protects(4) || c.Protects(5) || c.Protects(-1) {
		t.Error("want just the nodes 0 to 4 protected")
	}
}

func TestLossArithmeticAgreesWithSearch(t *testing.T) {
	rng := seeded(10)
	for range 40 {
		c := randomCode(rng)
		all, f := All(c.layout.Nodes), c.Figures()
		canLose := make([]int, all+1)
		var survived, patterns uint64
		for have := range all + 1 {
			canLose[have] = -1
			if c.CanDecode(have) {
				canLose[have] = MaxNodes
				for _, node := range have.Nodes() {
					canLose[have] = min(canLose[have], canLose[have.Without(node)]+1)
				}
			}
			if got := c.CanLose(have | ^all); got != canLose[have] {
				t.Fatalf("%v: %v can lose %d, want %d", c.layout, have, got, canLose[have])
			}
			if c.Quorum(have) != (c.CanDecode(have) && !c.CanDecode(all&^have)) {
				t.Fatalf("%v: wrong about the quorum %v", c.layout, have)
			}
			if (all &^ have).Len() == f.Distance {
				patterns++
				survived += uint64(min(canLose[have]+1, 1))
			}
		}
		if f.Distance != canLose[all]+1 || f.Survived != survived || f.Patterns != patterns {
			t.Fatalf("%+v: want distance %d and %d/%d", f, canLose[all]+1, survived, patterns)
		}
	}
}

func TestSet(t *testing.T) {
	s := All(3).With(63).Without(1).With(64).With(-1)
	if !slices.Equal(s.Nodes(), []int{0, 2, 63}) || s.Len() != 3 || s.String() != "{0, 2, 63}" || s.Has(1) || s.Has(-1) || !s.Has(63) {
		t.Errorf("got %v", s)
	}
	if All(64).Len() != 64 || All(0) != 0 || binomial(64, 32) != 1832624140942590534 {
		t.Error("wrong at the limits")
	}
}

func TestNewRemembers(t *testing.T) {
	if first, second := mustNew(t, defaultLayout), mustNew(t, defaultLayout); first != second {
		t.Error("the code was built twice")
	}
}
