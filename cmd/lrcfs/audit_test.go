package main

import (
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/lrc"
)

// No configuration has a broken precoder, and a search takes seconds to give up,
// so these are the findings that lrc's own tests get in such cases.
func TestAuditClaimsAProofOnlyForACompletePass(t *testing.T) {
	layout, err := usualChoice(10).pick()
	if err != nil {
		t.Fatal(err)
	}
	code, err := lrc.New(*layout)
	if err != nil {
		t.Fatal(err)
	}
	for _, test := range []struct {
		findings       lrc.Findings
		verdict, fault string
	}{
		{lrc.Findings{Distance: 4, Complete: true}, "proved", ""},
		{lrc.Findings{Distance: 4}, "incomplete, so no proof", ""},
		{lrc.Findings{Distance: 3, Complete: true}, "failed", "the distance is 3, and should be 4"},
		{lrc.Findings{Distance: 4, Leak: 1, Held: 1 << 6, Complete: true}, "failed", "there is a leak to someone who holds node 6"},
		{lrc.Findings{Distance: 4, Leak: 1, Repaired: 3}, "failed", "there is a leak to someone who watches the repair of nodes 0, 1"},
	} {
		test.findings.Designed = code.Distance()
		a := audit{code, make([]string, 10), layout.Eavesdropper(), test.findings}
		if result := a.result(); result.Proved != (test.verdict == "proved") || result.Distance != test.findings.Distance ||
			!strings.Contains(a.describe(), "Verdict   "+test.verdict) || strings.Join(a.faults(), "\n") != test.fault {
			t.Errorf("%+v: %+v with the faults %q\n%s", test.findings, result, a.faults(), a.describe())
		}
	}
}
