package lrc

import "testing"

func TestOneParityRepairLeavesWhatThePapersRemarkSays(t *testing.T) {
	for _, test := range []struct{ data, parity, oneParity, anyNode int }{{3, 2, 2, 0}, {4, 2, 8, 0}, {3, 3, 12, 9}} {
		l := Layout{Paired, test.data + test.parity, test.data, test.parity, test.data, 0, 2, WatchOneParity}
		c := mustNew(t, l)
		if f := mustAudit(t, c, l.Eavesdropper()); c.Secure() != test.oneParity || !f.Passed() || !f.Complete {
			t.Errorf("%v keeps %d rows, want %d; %+v", l, c.Secure(), test.oneParity, f)
		}
		f := mustAudit(t, c, Eavesdropper{0, 2, WatchAny})
		repaired := f.Repaired.Nodes()
		if f.Leak != test.oneParity-test.anyNode || len(repaired) != 2 || c.IsData(repaired[0]) {
			t.Errorf("%v: %+v, want two parity repairs to leave %d rows", l, f, test.anyNode)
		}
	}
}

// A zigzag parity repair shows a whole group, so it matters that the one parity
// repair is counted over all groups.
func TestOneParityRepairIsOneInAllGroups(t *testing.T) {
	for watched, random := range map[Watched]int{WatchData: 8 + 8, WatchOneParity: 12 + 8, WatchAny: 12 + 12} {
		c := mustNew(t, Layout{Zigzag, 15, 3, 2, 7, 0, 2, watched})
		if c.Random() != random {
			t.Errorf("%s: %d random rows, want %d", watched, c.Random(), random)
		}
		if f := mustAudit(t, c, Eavesdropper{0, 2, WatchOneParity}); f.Leak != max(12+8-random, 0) || !f.Complete {
			t.Errorf("%s: %+v", watched, f)
		}
		// With no budget, only the first guess is tried, which must keep to the rule too.
		if f, err := c.audit(Eavesdropper{0, 2, WatchOneParity}, 0); err != nil || f.Leak != max(12+8-random, 0) {
			t.Errorf("%s: %+v, error %v", watched, f, err)
		}
		if c.Protects(3) != (watched != WatchData) || !c.Protects(0) {
			t.Errorf("%s: wrong about which repairs are protected", watched)
		}
	}
}

func TestOneParityLayoutsAreSecretWithNoRowToSpare(t *testing.T) {
	for _, l := range []Layout{
		{Zigzag, 9, 3, 2, 5, 0, 2, WatchOneParity}, {Zigzag, 13, 3, 2, 7, 1, 2, WatchOneParity}, {Zigzag, 11, 2, 2, 5, 0, 2, WatchOneParity},
		{Paired, 10, 3, 2, 6, 0, 3, WatchOneParity}, {Paired, 9, 3, 2, 5, 1, 2, WatchOneParity}, {MDS, 8, 2, 1, 5, 0, 2, WatchOneParity},
	} {
		s, err := newShape(l)
		if err != nil {
			t.Errorf("%v: %v", l, err)
			continue
		}
		for leak := range 2 {
			if f := mustAudit(t, newCode(s, points(s.local.q, l.dataRows())), l.Eavesdropper()); f.Leak != leak || !f.Complete {
				t.Errorf("%v with %d random rows: %+v", l, s.random, f)
			}
			s.random--
		}
	}
}
