package lrc

import (
	"errors"
	"math"
	"slices"
	"testing"
)

func mustChoose(t *testing.T, nodes int, r Request) Figures {
	t.Helper()
	l, err := Choose(nodes, r)
	if err != nil {
		t.Fatalf("%d nodes, %v: %v", nodes, r, err)
	}
	f, err := Describe(l)
	if err != nil || l.Nodes != nodes || f.Distance <= r.Survive || l.Eavesdropper() != (Eavesdropper{r.ExposedNodes, r.ExposedRepairs, r.Watched}) {
		t.Fatalf("%d nodes, %v: got %+v, error %v", nodes, r, f, err)
	}
	return f
}

func TestEveryCountHasADefault(t *testing.T) {
	for nodes := 3; nodes <= 32; nodes++ {
		f := mustChoose(t, nodes, DefaultRequest(nodes))
		if f.WriteCost > 64 || f.RepairData > 3*f.Alpha || f.RepairParity > 3*f.Alpha {
			t.Errorf("%d nodes: %+v breaks a limit", nodes, f)
		}
		if audit := mustAudit(t, mustNew(t, f.Layout), f.Layout.Eavesdropper()); !audit.Passed() || !audit.Complete {
			t.Errorf("%d nodes: %+v", nodes, audit)
		}
	}
	if got := mustChoose(t, 10, DefaultRequest(10)).Layout; got != defaultLayout {
		t.Errorf("ten nodes get %v", got)
	}
	for nodes, survive := range map[int]int{3: 1, 4: 1, 5: 2, 9: 2, 10: 3, 32: 3} {
		if got := DefaultRequest(nodes); got != (Request{survive, 1, 0, WatchAny}) {
			t.Errorf("%d nodes ask to %v", nodes, got)
		}
	}
}

func TestNoLayoutBeatsTheChosenOne(t *testing.T) {
	const nodes = 9
	for _, r := range []Request{{1, 0, 0, WatchAny}, {2, 1, 0, WatchAny}, {5, 1, 0, WatchAny}, {2, 1, 1, WatchAny}, {2, 0, 2, WatchData}} {
		chosen, usual := mustChoose(t, nodes, r), limits{repair: 3, writeCost: 64}
		for _, kind := range []Local{MDS, Zigzag, Paired} {
			for i := range 4 * nodes * nodes {
				f, err := Describe(Layout{kind, nodes, 1 + i%4, i / 4 % nodes, i / 4 / nodes, r.ExposedNodes, r.ExposedRepairs, r.Watched})
				if err == nil && f.Distance > r.Survive && usual.concessions(f) <= usual.concessions(chosen) && f.Usable() > chosen.Usable() {
					t.Errorf("%v: %v has more space than %v", r, f.Layout, chosen.Layout)
				}
			}
		}
	}
}

func TestLimitsAreRelaxedOnlyWhenTheyMust(t *testing.T) {
	// Only one group of five data nodes hides from four.
	if f := mustChoose(t, 6, Request{1, 4, 0, WatchAny}); f.Layout.GroupData != 5 || f.WriteCost > 64 {
		t.Errorf("got %+v", f)
	}
	// Only an interleaved group survives two losses and hides this much from a repair.
	if f := mustChoose(t, 6, Request{2, 2, 1, WatchAny}); f.Layout.Local != Paired || f.WriteCost <= 64 {
		t.Errorf("got %+v", f)
	}
}

func TestImpossibleRequestsGetTheNearest(t *testing.T) {
	for _, test := range []struct {
		nodes   int
		request Request
		nearest []Request
	}{
		{2, DefaultRequest(2), []Request{{1, 0, 0, WatchAny}}},
		{3, Request{2, 1, 0, WatchAny}, []Request{{1, 1, 0, WatchAny}, {2, 0, 0, WatchAny}}},
		{10, Request{20, 1, 0, WatchAny}, []Request{{8, 1, 0, WatchAny}, {9, 0, 0, WatchAny}}},
		{
			4, Request{math.MaxInt, math.MaxInt, math.MaxInt, WatchData},
			[]Request{{1, 2, 0, WatchData}, {2, 1, 0, WatchData}, {2, 0, 1, WatchData}},
		},
	} {
		_, err := Choose(test.nodes, test.request)
		if e, ok := errors.AsType[*ImpossibleError](err); !ok || !slices.Equal(e.Nearest, test.nearest) {
			t.Errorf("%d nodes, %v: %v, want %v", test.nodes, test.request, err, test.nearest)
		}
		for _, r := range test.nearest {
			mustChoose(t, test.nodes, r)
		}
	}
}

func TestChooseRefusesNonsense(t *testing.T) {
	for _, test := range []struct {
		key     string
		nodes   int
		request Request
	}{
		{"nodes", 1, DefaultRequest(1)},
		{"nodes", 65, DefaultRequest(65)},
		{"survive", 10, Request{-1, 1, 0, WatchAny}},
		{"exposed_nodes", 10, Request{1, -1, 0, WatchAny}},
		{"exposed_repairs", 10, Request{1, 1, -1, WatchAny}},
		{"watched", 10, Request{1, 1, 0, ""}},
	} {
		_, err := Choose(test.nodes, test.request)
		if e, ok := errors.AsType[*LayoutError](err); !ok || e.Key != test.key {
			t.Errorf("%+v: %v", test, err)
		}
	}
	if _, err := Worthwhile(0); err == nil {
		t.Error("got a table for no nodes")
	}
}

func TestWorthwhile(t *testing.T) {
	for _, nodes := range []int{3, 6, 10, 17} {
		table, err := Worthwhile(nodes)
		if err != nil || !slices.Contains(table, mustChoose(t, nodes, DefaultRequest(nodes))) {
			t.Errorf("%d nodes: no default in %v, error %v", nodes, table, err)
		}
		for i, f := range table {
			if described, err := Describe(f.Layout); err != nil || described != f || slices.Contains(table[:i], f) {
				t.Errorf("%d nodes: %+v is wrong or repeated", nodes, f)
			}
		}
	}
	if f, err := ReedSolomon(10, 3); err != nil || f.Usable() != 0.7 || f.Distance != 4 || f.RepairData != 7 || f.Random != 0 {
		t.Errorf("Reed-Solomon: %+v, error %v", f, err)
	}
}

func TestPreferencesLeadToTheSecureMSRLRC(t *testing.T) {
	forced := map[string]Local{"secure-msr-lrc-data": "", "paper-secure-msr": "", "secure-msr-lrc-any": Zigzag, "paper-secure-msr-lrc": Paired}
	for _, row := range readTable(t) {
		local, ok := forced[row.name]
		if !ok {
			continue
		}
		delete(forced, row.name)
		l, p := row.layout, Preferences{DefaultMaxRepair, local, true}
		if got, err := p.Choose(l.Nodes, Request{l.distance() - 1, l.ExposedNodes, l.ExposedRepairs, l.Watched}); err != nil || got != l {
			t.Errorf("%s: got %v, error %v", row.name, got, err)
		}
	}
	if len(forced) > 0 {
		t.Errorf("the table lacks %v", forced)
	}
}

func TestPreferences(t *testing.T) {
	usual := Preferences{DefaultMaxRepair, "", true}
	for _, test := range []struct {
		preferences Preferences
		request     Request
		want        Layout
	}{
		{usual, DefaultRequest(10), defaultLayout},
		{usual, Request{3, 1, 1, WatchAny}, Layout{MDS, 10, 1, 1, 4, 1, 1, WatchAny}},
		{usual, Request{2, 0, 2, WatchOneParity}, Layout{Paired, 5, 3, 2, 3, 0, 2, WatchOneParity}},
		{usual, Request{1, 1, 1, WatchData}, Layout{Zigzag, 5, 3, 2, 3, 1, 1, WatchData}},
		// No regenerating groups leave room beside this eavesdropper.
		{usual, Request{1, 11, 1, WatchData}, Layout{MDS, 20, 3, 1, 15, 11, 1, WatchData}},
		{Preferences{MaxRepair: 3}, Request{4, 1, 1, WatchData}, Layout{MDS, 15, 2, 1, 8, 1, 1, WatchData}},
		{Preferences{MaxRepair: 4}, DefaultRequest(10), Layout{MDS, 10, 4, 1, 6, 1, 0, WatchAny}},
		{Preferences{MaxRepair: 1}, DefaultRequest(10), Layout{MDS, 10, 1, 1, 4, 1, 0, WatchAny}},
		{Preferences{MaxRepair: math.MaxInt}, Request{1, 0, 0, WatchAny}, Layout{MDS, 10, 9, 1, 9, 0, 0, WatchAny}},
		{Preferences{3, MDS, true}, DefaultRequest(10), Layout{MDS, 10, 3, 1, 5, 1, 0, WatchAny}},
	} {
		if got, err := test.preferences.Choose(test.want.Nodes, test.request); err != nil || got != test.want {
			t.Errorf("%+v, %v: got %v, want %v; error %v", test.preferences, test.request, got, test.want, err)
		}
	}
}
