package main

import (
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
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
		a := audit{code, format.Version, make([]string, 10), layout.Eavesdropper(), lrc.RankFindings{Findings: test.findings}}
		if result := a.result(); result.Proved != (test.verdict == "proved") || result.Distance != test.findings.Distance ||
			!strings.Contains(a.describe(), "Verdict   "+test.verdict) || strings.Join(a.faults(), "\n") != test.fault {
			t.Errorf("%+v: %+v with the faults %q\n%s", test.findings, result, a.faults(), a.describe())
		}
	}
}

func TestAuditTellsBothGuarantees(t *testing.T) {
	for _, test := range []struct {
		exposed, held, format int
		incomplete, keyLeak   bool
		says                  []string
		never                 string
	}{
		{1, 1, 2, false, false, []string{"by coding alone", "any 4 nodes, as long as AES holds; nodes 0, 1, 2, 5, 6 decode", "safe: "}, "LEAK"},
		{1, 4, 2, false, false, []string{"Secrecy   LEAK", "safe: the eavesdropper reaches only rank 16 of 20"}, "Key       LEAK"},
		{1, 4, 2, true, false, []string{"Key       no leak found"}, "safe"},
		{1, 5, 2, false, true, []string{"Key       LEAK"}, "safe"},
		{0, 0, 2, false, false, []string{"rests on the cipher"}, "plain text"},
		{0, 0, 1, false, false, []string{"plain text", "lrcfs upgrade"}, "AES"},
		{1, 2, 1, false, false, []string{"Secrecy   LEAK", "lrcfs upgrade"}, "safe"},
	} {
		code, err := lrc.New(lrc.Layout{
			Local: lrc.Zigzag, Nodes: 10, GroupData: 3, GroupParity: 2, Dimension: 5, ExposedNodes: test.exposed, Watched: lrc.WatchAny,
		})
		if err != nil {
			t.Fatal(err)
		}
		a := audit{code: code, format: test.format, eavesdropper: lrc.Eavesdropper{Nodes: test.held, Watched: lrc.WatchAny}}
		if a.RankFindings, err = code.AuditRanks(a.eavesdropper); err != nil {
			t.Fatal(err)
		}
		a.Complete = !test.incomplete
		if r := a.result(); r.KeyLeak != test.keyLeak || r.SafeNodes != 4 {
			t.Errorf("%+v: %+v", test, r)
		}
		for _, want := range test.says {
			if got := a.describe(); !strings.Contains(got, want) || strings.Contains(got, test.never) {
				t.Errorf("want %q and no %q in\n%s", want, test.never, got)
			}
		}
	}
}
