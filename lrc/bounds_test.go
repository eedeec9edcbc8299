package lrc

import "testing"

func TestThePapersExamples(t *testing.T) {
	scalar := Parameters{N: 14, M: 9, R: 4, Delta: 2, Alpha: 1, Beta: 1, D: 4}
	vector := Parameters{N: 15, M: 28, R: 3, Delta: 3, Alpha: 4, Beta: 2, D: 4}
	for _, test := range []struct {
		layout     Layout
		parameters Parameters
		distance   int
	}{
		{Layout{MDS, 14, 4, 1, 9, 0, 0, WatchAny}, scalar, 4},
		{Layout{Zigzag, 15, 3, 2, 7, 0, 0, WatchAny}, vector, 5},
	} {
		c := mustNew(t, test.layout)
		measured := mustAudit(t, c, test.layout.Eavesdropper()).Distance
		if p := c.Parameters(); p != test.parameters || p.DistanceBound() != test.distance || measured != test.distance {
			t.Errorf("%+v: bound %d and distance %d, want %d", p, p.DistanceBound(), measured, test.distance)
		}
	}
	if got := vector.FileSizeBound(); got != 28 {
		t.Errorf("the file size bound is %d, want 28", got)
	}
	vector.Beta = 1
	if vector.FileSizeBound() != 2*(4+3+2+1)+4 {
		t.Errorf("with half the repair traffic the bound is %d, want 24", vector.FileSizeBound())
	}
}

// eachShape visits every possible layout of a kind of group, for small eavesdroppers.
func eachShape(t *testing.T, base Layout, visit func(s shape, p Parameters)) {
	t.Helper()
	local, err := chooseLocal(base)
	if err != nil {
		t.Fatal(err)
	}
	l := base
	l.ExposedNodes, l.ExposedRepairs = 2, 3
	for held, ranks := range expose(l, local) {
		for repairs, random := range ranks {
			l.ExposedNodes, l.ExposedRepairs = held, repairs
			for l.Dimension = random/local.alpha + 1; l.Dimension <= l.dataNodes(); l.Dimension++ {
				s := shape{l, local, random}
				visit(s, s.parameters())
			}
		}
	}
}

func TestDistanceAndFileSizeMeetTheBounds(t *testing.T) {
	for nodes := 5; nodes <= 20; nodes++ {
		for _, l := range []Layout{{MDS, nodes, 4, 1, 1, 0, 0, WatchAny}, {Zigzag, nodes, 3, 2, 1, 0, 0, WatchAny}} {
			if l.Validate() != nil {
				continue
			}
			eachShape(t, l, func(s shape, p Parameters) {
				last, rest := l.dataIn(l.groups()-1), s.layout.Dimension%p.R
				optimal := last == p.R || rest > 0 && last >= rest
				if d := s.layout.distance(); d > p.DistanceBound() || optimal && d != p.DistanceBound() {
					t.Errorf("%v: distance %d, bound %d", s.layout, d, p.DistanceBound())
				}
				if last == p.R && p.FileSizeBound() != s.rank() {
					t.Errorf("%v: size %d, bound %d", s.layout, s.rank(), p.FileSizeBound())
				}
			})
		}
	}
}

func TestOneZigzagGroupMeetsItsSecrecyCapacity(t *testing.T) {
	for _, group := range [][2]int{{2, 2}, {3, 2}, {4, 2}, {5, 2}, {3, 3}} {
		eachShape(t, Layout{Zigzag, group[0] + group[1], group[0], group[1], 1, 0, 0, WatchData}, func(s shape, p Parameters) {
			got, bound := s.secure(), p.MSRSecrecyBound()
			if s.layout.Dimension == p.R && (got != p.ZigzagSecrecy() || got > bound || p.L2 <= 2 && got != bound) {
				t.Errorf("%v: %d secure rows, theorem %d, bound %d", s.layout, got, p.ZigzagSecrecy(), bound)
			}
		})
	}
}

func TestGroupsMeetTheirSecrecyCapacity(t *testing.T) {
	eachShape(t, Layout{MDS, 20, 4, 1, 1, 0, 0, WatchAny}, func(s shape, p Parameters) {
		if s.secure() != p.LRCSecrecy() {
			t.Errorf("%v: %d secure rows, capacity %d", s.layout, s.secure(), p.LRCSecrecy())
		}
	})
	for _, l := range []Layout{{Zigzag, 15, 3, 2, 1, 0, 0, WatchData}, {Paired, 15, 3, 2, 1, 0, 0, WatchAny}, {Paired, 15, 2, 3, 1, 0, 0, WatchAny}} {
		eachShape(t, l, func(s shape, p Parameters) {
			capacity, ok := p.MSRLRCSecrecy()
			if ok != (p.L2*p.R+p.L1 <= s.layout.Dimension) || ok && s.secure() != capacity {
				t.Errorf("%v: %d secure rows, capacity %d (%v)", s.layout, s.secure(), capacity, ok)
			}
		})
	}
}
