package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/lrc"
)

func newAudit() *cobra.Command {
	var nodes, repairs int
	var watched string
	cmd := &cobra.Command{
		Use:   "audit CONFIG",
		Short: "Prove a layout's secrecy and loss tolerance",
		Long: `Work out, from the matrices that encode the volume, what every permitted
eavesdropper learns by coding alone, whether it can learn the cipher's secret, how
many nodes cannot, and how many may be lost. It needs no volume. The flags try
another eavesdropper than the layout allows for. Exits 1 on a leak through the
coding, even one that the cipher covers.`,
		Example: "  lrcfs audit vol.json\n  lrcfs audit vol.json --exposed-nodes 2",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg, code, format, err := loadCode(cmd, args[0])
			if err != nil {
				return err
			}
			e := code.Layout().Eavesdropper()
			if cmd.Flags().Changed("exposed-nodes") {
				e.Nodes = nodes
			}
			if cmd.Flags().Changed("exposed-repairs") {
				e.Repairs = repairs
			}
			e.Watched = cmp.Or(lrc.Watched(watched), e.Watched)
			findings, err := code.AuditRanks(e)
			if err != nil {
				return flagError(err)
			}
			a := audit{code, format, cfg.Nodes, e, findings}
			return errors.Join(report(cmd, a.result(), func(auditResult) string { return a.describe() }), failIf(a.faults()))
		},
	}
	cmd.Flags().IntVar(&nodes, "exposed-nodes", 0, "nodes that the eavesdropper holds (default: the layout's)")
	cmd.Flags().IntVar(&repairs, "exposed-repairs", 0, "further nodes whose repair it watches (default: the layout's)")
	cmd.Flags().StringVar(&watched, "watched", "", "the `KIND` of those nodes, any, data or one-parity (default: the layout's)")
	return addJSONFlag(cmd)
}

type audit struct {
	code         *lrc.Code
	format       int
	locations    []string
	eavesdropper lrc.Eavesdropper
	lrc.RankFindings
}

// An auditResult is what audit prints. Nodes are positions in the configuration.
type auditResult struct {
	layoutFigures
	Leak        int   `json:"leak"`
	LeakNodes   []int `json:"leak_nodes"`
	LeakRepairs []int `json:"leak_repairs"`
	KeyLeak     bool  `json:"key_leak"`
	FatalLoss   []int `json:"fatal_loss"`
	Cases       int   `json:"cases"`
	Complete    bool  `json:"complete"`
	Proved      bool  `json:"proved"`
}

func (a audit) result() auditResult {
	figures := figuresOf(a.code.Figures())
	figures.Distance, figures.SafeNodes = a.Distance, a.SafeNodes
	return auditResult{
		figures, a.Leak, a.Held.Nodes(), a.Repaired.Nodes(), a.keyLeak(), a.Lost.Nodes(), a.Cases, a.Complete, a.Complete && a.Passed(),
	}
}

// keyLeak reports whether the eavesdropper sees a whole stripe, and so the one
// that a volume's secret is drawn from.
func (a audit) keyLeak() bool { return a.Rank == a.FullRank }

func (a audit) faults() (faults []string) {
	if a.Leak > 0 {
		var acts []string
		if a.Held != 0 {
			acts = append(acts, "holds "+text.Nodes(a.Held.Nodes()))
		}
		if a.Repaired != 0 {
			acts = append(acts, "watches the repair of "+text.Nodes(a.Repaired.Nodes()))
		}
		faults = append(faults, "there is a leak to someone who "+strings.Join(acts, " and "))
	}
	if a.Distance < a.Designed {
		faults = append(faults, fmt.Sprintf("the distance is %d, and should be %d", a.Distance, a.Designed))
	}
	return faults
}

func (a audit) describe() string {
	f := a.code.Figures()
	var b fields
	b.add("Layout", "%s", f.Layout)
	switch who := describeEavesdropper(a.eavesdropper); {
	case a.Leak > 0:
		b.add("Secrecy", "LEAK of %d of a stripe's %s to someone who %s", a.Leak, count(f.Secure, "data row"), who)
		a.name(&b, "held", a.Held)
		a.name(&b, "repaired", a.Repaired)
	case f.Random == 0 && !hasCipher(a.format):
		b.add("Secrecy", "none is asked for: the nodes hold plain text")
	case f.Random == 0:
		b.add("Secrecy", "none is asked of the coding, so it rests on the cipher")
	default:
		b.add("Secrecy", "no leak found to someone who %s, by coding alone", who)
	}
	a.describeCipher(&b)
	b.add("Distance", "%d, by the loss of %s; the paper's bound is %d", a.Distance, text.Nodes(a.Lost.Nodes()), f.Bound)
	switch {
	case !a.Passed():
		b.add("Verdict", "failed")
	case a.Complete:
		b.add("Verdict", "proved, by trying all %d cases", a.Cases)
	default:
		b.add("Verdict", "incomplete, so no proof: the likely worst cases were among the %d tried, but there are more", a.Cases)
	}
	return b.String()
}

func (a audit) describeCipher(b *fields) {
	switch {
	case !hasCipher(a.format):
		b.add("Cipher", "%s", suggestUpgrade(a.code.Layout()))
		return
	case a.Decoding == 0:
		b.add("Cipher", "its secret is lost, as not even all the nodes decode")
		return
	case a.SafeNodes == 0:
		b.add("Cipher", "hides nothing without a passphrase, as %s decodes alone", text.Nodes(a.Decoding.Nodes()))
	default:
		b.add("Cipher", "hides the files from any %s, as long as AES holds; %s decode", count(a.SafeNodes, "node"), text.Nodes(a.Decoding.Nodes()))
	}
	switch reach := fmt.Sprintf("rank %d of %d", a.Rank, a.FullRank); {
	case a.keyLeak():
		b.add("Key", "LEAK: the eavesdropper reaches %s, and so learns the volume's secret", reach)
	case a.Complete:
		b.add("Key", "safe: the eavesdropper reaches only %s, so the cipher holds against it", reach)
	default:
		b.add("Key", "no leak found: the eavesdroppers that were tried reach only %s", reach)
	}
}

func (a audit) name(b *fields, role string, nodes lrc.Set) {
	for _, i := range nodes.Nodes() {
		if i < len(a.locations) { // a reshape may be adding nodes
			b.add("", "%s: node %d at %s", role, i, text.Line(a.locations[i]))
		}
	}
}
