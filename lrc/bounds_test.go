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

func TestSecureBoundIsTheCapacityWhereThePaperGivesOne(t *testing.T) {
	for _, l := range []Layout{
		{MDS, 20, 4, 1, 1, 0, 0, WatchAny}, {MDS, 16, 4, 2, 1, 0, 0, WatchAny}, {MDS, 8, 1, 1, 1, 0, 0, WatchAny},
		{Zigzag, 7, 5, 2, 1, 0, 0, WatchData}, {Zigzag, 7, 4, 3, 1, 0, 0, WatchData}, {Zigzag, 15, 3, 2, 1, 0, 0, WatchData},
		{Zigzag, 14, 3, 2, 1, 0, 0, WatchAny}, {Paired, 15, 3, 2, 1, 0, 0, WatchOneParity}, {Paired, 6, 3, 3, 1, 0, 0, WatchAny},
		{Paired, 9, 1, 2, 1, 0, 0, WatchAny},
	} {
		eachShape(t, l, func(s shape, p Parameters) {
			capacity, known := p.MSRLRCSecrecy()
			switch {
			case s.local.scalar():
				capacity, known = p.LRCSecrecy(), true
			case s.layout.Dimension == p.R:
				capacity, known = p.ZigzagSecrecy(), true
			}
			if bound := s.costs().SecureBound(); bound < s.secure() || bound > s.rank() || known && bound != capacity {
				t.Errorf("%v: %d secure rows, bound %d, capacity %d (%v)", s.layout, s.secure(), bound, capacity, known)
			}
		})
	}
}

func TestSecureBoundBeyondTheTheorems(t *testing.T) {
	// The paper's proposition with μ = 1, h = 2 and a repair in each group: the
	// three intact nodes each hide half of their four rows.
	f, err := Describe(Layout{Zigzag, 10, 3, 2, 5, 0, 2, WatchData})
	if err != nil || f.SecureBound() != 6 || f.Secure != 4 {
		t.Errorf("%d of at most %d rows, want 4 of 6; error %v", f.Secure, f.SecureBound(), err)
	}
}

// This is the condition that docs/codes.md gives.
func TestWhenAShortLastGroupMeetsTheDistanceBound(t *testing.T) {
	var met, missed int
	for _, group := range []Layout{{MDS, 0, 4, 1, 0, 0, 0, WatchAny}, {MDS, 0, 3, 3, 0, 0, 0, WatchAny}, {Zigzag, 0, 3, 2, 0, 0, 0, WatchAny}} {
		for l := group; l.Nodes <= 13; l.Nodes++ {
			for l.Dimension = 1; l.Validate() == nil; l.Dimension++ {
				c := mustNew(t, l)
				want := c.Parameters().DistanceBound()
				if last, rest := l.dataIn(l.groups()-1), (l.Dimension-1)%l.GroupData+1; last < rest {
					want -= l.GroupParity
					missed++
				} else if last < l.GroupData {
					met++
				}
				if f := mustAudit(t, c, l.Eavesdropper()); f.Distance != want || !f.Complete {
					t.Errorf("%v: %+v, want the distance %d", l, f, want)
				}
			}
		}
	}
	if met < 20 || missed < 20 {
		t.Errorf("only %d short groups met the bound, and %d missed it", met, missed)
	}
}
