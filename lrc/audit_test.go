package lrc

import (
	"errors"
	"fmt"
	"math"
	"testing"

	"github.com/lrcfs/lrcfs/gf"
)

func mustAudit(t *testing.T, c *Code, e Eavesdropper) Findings {
	t.Helper()
	findings, err := c.Audit(e)
	if err != nil {
		t.Fatal(err)
	}
	return findings
}

func TestTheTableIsReproduced(t *testing.T) {
	for _, row := range readTable(t) {
		c := mustNew(t, row.layout)
		f, audit := c.Figures(), mustAudit(t, c, row.layout.Eavesdropper())
		got := map[string]string{"survived_at_dmin": fmt.Sprintf("%d/%d", f.Survived, f.Patterns)}
		for column, value := range map[string]int{
			"alpha": f.Alpha, "q": f.Subfield, "e": f.Degree, "random": f.Random, "secure": f.Secure,
			"dmin": audit.Distance, "bound": f.Bound, "repair_data": f.RepairData, "repair_parity": f.RepairParity,
			"leak": audit.Leak, "write_cost": f.WriteCost, "read_cost": f.ReadCost,
		} {
			got[column] = fmt.Sprint(value)
		}
		for column, value := range got {
			if value != row.columns[column] {
				t.Errorf("%s: %s is %s, want %s", row.name, column, value, row.columns[column])
			}
		}
		if !audit.Complete || !audit.Passed() || audit.Distance != f.Distance || c.CanDecode(^audit.Lost) {
			t.Errorf("%s: %+v", row.name, audit)
		}
		if described, err := Describe(row.layout); err != nil || described != f {
			t.Errorf("%s: described as %+v, error %v", row.name, described, err)
		}
	}
}

func TestStrongerEavesdroppersLearnFromDefault(t *testing.T) {
	c := mustNew(t, defaultLayout)
	for e, leak := range map[Eavesdropper]int{
		{0, 0, WatchAny}:                     0,
		{2, 0, WatchAny}:                     4,
		{0, 1, WatchData}:                    4,
		{0, 1, WatchAny}:                     8,
		{1, 1, WatchAny}:                     12,
		{math.MaxInt, math.MaxInt, WatchAny}: 16,
	} {
		f := mustAudit(t, c, e)
		if f.Leak != leak || f.Passed() != (leak == 0) || !f.Complete {
			t.Errorf("%+v: %+v, want a leak of %d", e, f, leak)
		}
		if e.Nodes < 10 && (f.Held.Len() != e.Nodes || f.Repaired.Len() != e.Repairs) {
			t.Errorf("%+v: the leak is put down to %v and %v", e, f.Held, f.Repaired)
		}
	}
	if f := mustAudit(t, c, Eavesdropper{0, 1, WatchAny}); c.IsData(f.Repaired.Nodes()[0]) {
		t.Errorf("the worst repair is %v, want a parity node's", f.Repaired)
	}
}

func TestAuditCatchesBrokenPrecoders(t *testing.T) {
	sound := mustNew(t, defaultLayout).shape
	good := func() []gf.Element { return points(sound.local.q, 24) }
	audit := func(c *Code) Findings { return mustAudit(t, c, defaultLayout.Eavesdropper()) }

	short := sound
	short.random--
	if f := audit(newCode(short, good())); f.Passed() || f.Leak != 1 || f.Held.Len() != 1 {
		t.Errorf("one random row too few: %+v", f)
	}

	dependent := good()
	dependent[23] = dependent[22]
	if f := audit(newCode(sound, dependent)); f.Passed() || f.Distance != 3 {
		t.Errorf("dependent points: %+v", f)
	}

	// Only this node shows the fault, so the search has to go past the first cases.
	unmasked := newCode(sound, good())
	unmasked.masks[17] = unmasked.masks[16]
	if f := audit(unmasked); f.Passed() || f.Leak != 1 || f.Held != setOf(6) {
		t.Errorf("two rows with one mask: %+v", f)
	}

	lossy := newCode(sound, good())
	for _, symbol := range lossy.symbols {
		symbol.Set(19, gf.Element{})
	}
	if f := audit(lossy); f.Passed() || f.Distance != 0 {
		t.Errorf("a data block left out: %+v", f)
	}
}

func TestAuditAdmitsWhatItLeftOut(t *testing.T) {
	c := mustNew(t, defaultLayout)
	for e, leak := range map[Eavesdropper]int{{1, 0, WatchAny}: 0, {1, 1, WatchAny}: 12} {
		if f, err := c.audit(e, 1e4); err != nil || f.Complete || f.Leak != leak || f.Distance != 4 {
			t.Errorf("%+v: %+v, error %v", e, f, err)
		}
	}
}

func TestAuditRefusesNonsense(t *testing.T) {
	for _, e := range []Eavesdropper{{-1, 0, WatchAny}, {0, -1, WatchAny}, {1, 0, ""}} {
		_, err := mustNew(t, defaultLayout).Audit(e)
		if _, ok := errors.AsType[*LayoutError](err); !ok {
			t.Errorf("%+v: %v", e, err)
		}
	}
}

func TestRandomLayoutsAreSecretWithNoRowToSpare(t *testing.T) {
	rng := seeded(11)
	for range 40 {
		c := randomCode(rng)
		e := c.layout.Eavesdropper()
		if f := mustAudit(t, c, e); !f.Passed() || !f.Complete || f.Distance != c.Distance() {
			t.Fatalf("%v: %+v", c.layout, f)
		}
		if short := c.shape; short.random > 0 {
			short.random--
			if f := mustAudit(t, newCode(short, points(c.local.q, c.layout.dataRows())), e); f.Leak != 1 {
				t.Fatalf("%v with a random row less: %+v", c.layout, f)
			}
		}
	}
}

func mustAuditRanks(t *testing.T, c *Code, e Eavesdropper) RankFindings {
	t.Helper()
	findings, err := c.AuditRanks(e)
	if err != nil {
		t.Fatal(err)
	}
	return findings
}

// viewOf returns what some nodes hold of the generator.
func viewOf(c *Code, generator gf.Matrix, nodes Set) *gf.Span {
	span := c.field.NewSpan(c.rank())
	for _, node := range nodes.Nodes() {
		addRows(span, generator, sequence(node*c.Alpha(), c.Alpha()))
	}
	return span
}

func TestSafeNodesAgreesWithTheRankOfEverySet(t *testing.T) {
	for _, row := range readTable(t) {
		c := mustNew(t, row.layout)
		generator, f := c.generator(), mustAuditRanks(t, c, row.layout.Eavesdropper())
		if f.SafeNodes != c.SafeNodes() || f.Decoding.Len() != f.SafeNodes+1 || viewOf(c, generator, f.Decoding).Rank() != c.rank() {
			t.Errorf("%s: %+v, want %d safe nodes", row.name, f, c.SafeNodes())
		}
		if f.Rank != c.Random() || f.FullRank != c.Random()+c.Secure() {
			t.Errorf("%s: its own eavesdropper reaches rank %d of %d", row.name, f.Rank, f.FullRank)
		}
	}
	c := mustNew(t, defaultLayout)
	generator, decoding := c.generator(), map[int]int{}
	for nodes := range All(10) {
		if viewOf(c, generator, nodes).Rank() == c.rank() {
			decoding[nodes.Len()]++
		}
	}
	if c.SafeNodes() != 4 || decoding[4] != 0 || decoding[5] != 200 {
		t.Errorf("%d safe nodes, and the sets that decode are by size %v", c.SafeNodes(), decoding)
	}
}

func TestWhoReachesTheFullRankOfDefault(t *testing.T) {
	c := mustNew(t, defaultLayout)
	for e, rank := range map[Eavesdropper]int{
		{4, 0, WatchAny}:       16,
		{5, 0, WatchAny}:       20,
		{0, 3, WatchData}:      19,
		{0, 2, WatchOneParity}: 20,
		{0, 2, WatchAny}:       20,
	} {
		if f := mustAuditRanks(t, c, e); f.Rank != rank || f.FullRank != 20 || !f.Complete {
			t.Errorf("%+v: %+v, want rank %d", e, f, rank)
		}
	}
}

func TestSafeNodesAreMeasuredOnBrokenPrecoders(t *testing.T) {
	sound, e := mustNew(t, defaultLayout).shape, Eavesdropper{0, 0, WatchAny}

	// Nodes 0 to 2, 5 and 6 no longer decode, so it takes a search to find five that do.
	repeated := newCode(sound, points(sound.local.q, 24))
	twice := repeated.generator()
	twice[27] = twice[26]
	a := auditor{code: repeated, generator: twice, budget: auditBudget}
	for i, g := range repeated.groups {
		a.sights = append(a.sights, g.sights(repeated.firstRow(i), WatchAny)...)
	}
	starved := a
	a.Complete, starved.Complete, starved.budget = true, true, 0
	a.findSafeNodes()
	starved.findSafeNodes()
	if a.SafeNodes != 4 || a.Decoding.Has(6) || !a.Complete {
		t.Errorf("a row stored twice: %+v", a.RankFindings)
	}
	if starved.SafeNodes != 5 || starved.Complete {
		t.Errorf("with no search: %+v", starved.RankFindings)
	}

	lossy := newCode(sound, points(sound.local.q, 24))
	for _, symbol := range lossy.symbols {
		symbol.Set(19, gf.Element{})
	}
	if f := mustAuditRanks(t, lossy, e); f.SafeNodes != 10 || f.Decoding != 0 {
		t.Errorf("a data block left out: %+v", f)
	}
}
