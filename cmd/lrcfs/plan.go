package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/lrc"
)

func newPlan() *cobra.Command {
	return addJSONFlag(&cobra.Command{
		Use:   "plan COUNT|CONFIG",
		Short: "Compare the layouts for so many nodes, or describe one",
		Long: `With a number, compare the layouts that are worthwhile on that many nodes. With a
configuration, describe its layout. Neither needs a volume.`,
		Example: "  lrcfs plan 10\n  lrcfs plan vol.json",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			nodes, err := strconv.Atoi(args[0])
			if errors.Is(err, strconv.ErrRange) {
				return service.UsageError(fmt.Sprintf("a volume has 2 to %d nodes", lrc.MaxNodes))
			}
			if err == nil {
				table, err := compareLayouts(nodes)
				if err != nil {
					return flagError(err)
				}
				return report(cmd, table, describeComparison)
			}
			_, code, format, err := loadCode(cmd, args[0])
			if err != nil {
				return err
			}
			return report(cmd, figuresOf(code.Figures()), func(layoutFigures) string { return describeCode(code, format) })
		},
	})
}

// A comparison is what plan COUNT prints.
type comparison struct {
	Nodes       int             `json:"nodes"`
	Layouts     []candidate     `json:"layouts"`
	ReedSolomon []layoutFigures `json:"reed_solomon"`
}

type candidate struct {
	layoutFigures
	Default bool `json:"default"` // init picks it with no flags
}

func compareLayouts(nodes int) (comparison, error) {
	worthwhile, err := lrc.Worthwhile(nodes)
	if err != nil {
		return comparison{}, err
	}
	usual, _ := lrc.Choose(nodes, lrc.DefaultRequest(nodes)) // two nodes have no default
	c := comparison{Nodes: nodes}
	var losses []int
	for _, f := range worthwhile {
		c.Layouts = append(c.Layouts, candidate{figuresOf(f), f.Layout == usual})
		losses = append(losses, f.Distance-1)
	}
	slices.Sort(losses)
	for _, parity := range slices.Compact(losses) {
		f, err := lrc.ReedSolomon(nodes, parity)
		if err != nil {
			return comparison{}, err
		}
		c.ReedSolomon = append(c.ReedSolomon, figuresOf(f))
	}
	return c, nil
}

const comparisonKey = `
*        what init picks with no flags; get another with --survive,
         --exposed-nodes and --exposed-repairs
dim      the key "dimension": nodes' worth of independent rows
survives nodes that may be lost, and the most that the paper's bound allows
exposed  nodes that may be stolen and repairs that may be watched; with
         neither, the nodes hold plain text
repair   nodes' worth read to rebuild a data node and a parity node
cost     byte multiplications of the precoding, per byte written and read
`

func describeComparison(c comparison) string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(w, "\t\t\tsurvives\t\texposed\t\trepair\t\tcost")
	_, _ = fmt.Fprintln(w, "  groups\tdim\tusable\tlosses\tbound\tnodes\trepairs\tdata\tparity\twrite\tread")
	row := func(name string, f layoutFigures) {
		_, _ = fmt.Fprintf(w, "%s %d+%d\t%d\t%s\t%d\t%d\t%d\t%d\t%s\t%s\t%d\t%d\n",
			name, f.Code.GroupData, f.Code.GroupParity, f.Code.Dimension, percent(f.Usable), f.Distance-1, f.Bound-1,
			f.Code.ExposedNodes, f.Code.ExposedRepairs, nodesWorth(f.RepairData, f.Alpha), nodesWorth(f.RepairParity, f.Alpha),
			f.WriteCost, f.ReadCost)
	}
	for _, l := range c.Layouts {
		mark := "  "
		if l.Default {
			mark = "* "
		}
		row(mark+string(l.Code.Local), l.layoutFigures)
	}
	for _, f := range c.ReedSolomon {
		row("  Reed-Solomon", f)
	}
	_ = w.Flush() // writing to memory cannot fail
	return fmt.Sprintf("Layouts on %d nodes, and plain Reed-Solomon for scale:\n\n%s%s", c.Nodes, &b, comparisonKey)
}

func nodesWorth(rows, alpha int) string { return fmt.Sprintf("%.3g", float64(rows)/float64(alpha)) }

func describeCode(code *lrc.Code, format int) string {
	f := code.Figures()
	var b fields
	b.add("Layout", "%s", f.Layout)
	for g := range code.Groups() {
		nodes := code.GroupNodes(g).Nodes()
		data := len(nodes) - f.Layout.GroupParity
		b.add(fmt.Sprint("Group ", g), "data on %s; parity on %s", text.Nodes(nodes[:data]), text.Nodes(nodes[data:]))
	}
	b.add("Stripe", "%s on each node; %d random and %d of data in all", count(f.Alpha, "row"), f.Random, f.Secure)
	b.add("Space", "%s holds files", percent(f.Usable()))
	b.add("Losses", "any %s, and %d in %d of the %d ways", count(f.Distance-1, "node"), f.Distance, f.Survived, f.Patterns)
	b.add("Distance", "%d; the paper's bound is %d", f.Distance, f.Bound)
	b.add("Repair", "reads %s nodes' worth for a data node, and %s for a parity node",
		nodesWorth(f.RepairData, f.Alpha), nodesWorth(f.RepairParity, f.Alpha))
	b.add("Cost", "%d byte multiplications per byte written, and %d per byte read", f.WriteCost, f.ReadCost)
	return b.String() + "\n" + describeSecrecy(f.Layout, format) + "\n"
}
