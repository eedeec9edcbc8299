package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/lrc"
)

func newPlan() *cobra.Command {
	asked := usualChoice(0)
	cmd := &cobra.Command{
		Use:   "plan COUNT|CONFIG",
		Short: "Compare the layouts for so many nodes, or describe one",
		Long: `With a number, compare the layouts that are worthwhile on that many nodes, as init
picks them with the same flags; --watched lists only those that protect repairs.
With a configuration, describe its layout. Neither needs a volume.`,
		Example: "  lrcfs plan 10\n  lrcfs plan 10 --max-repair 4\n  lrcfs plan 6 --watched one-parity\n  lrcfs plan vol.json",
		Args:    cobra.ExactArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return runPlan(cmd, args[0], asked) },
	}
	asked.addPreferenceFlags(cmd)
	return addJSONFlag(cmd)
}

func runPlan(cmd *cobra.Command, subject string, asked choice) error {
	nodes, err := strconv.Atoi(subject)
	if errors.Is(err, strconv.ErrRange) {
		return service.UsageError(fmt.Sprintf("a volume has 2 to %d nodes", lrc.MaxNodes))
	}
	if err == nil {
		asked.nodes = nodes
		table, err := compareLayouts(asked, cmd.Flags().Changed("watched"))
		if err != nil {
			return flagError(err)
		}
		return report(cmd, table, describeComparison)
	}
	if i := slices.IndexFunc(choiceFlags, cmd.Flags().Changed); i >= 0 {
		return service.UsageError(fmt.Sprintf("--%s chooses among layouts, so it needs a number of nodes in place of a configuration", choiceFlags[i]))
	}
	_, code, format, err := loadCode(cmd, subject)
	if err != nil {
		return err
	}
	return report(cmd, figuresOf(code.Figures()), func(layoutFigures) string { return describeCode(code, format) })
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
	b.add("Capacity", "%s of data in a stripe; the paper's bound is %d", count(f.Secure, "row"), f.SecureBound())
	b.add("Losses", "any %s, and %d in %d of the %d ways", count(f.Distance-1, "node"), f.Distance, f.Survived, f.Patterns)
	b.add("Distance", "%d; the paper's bound is %d", f.Distance, f.Bound)
	b.add("Repair", "reads %s nodes' worth for a data node, and %s for a parity node",
		nodesWorth(f.RepairData, f.Alpha), nodesWorth(f.RepairParity, f.Alpha))
	b.add("Cost", "%d byte multiplications per byte written, and %d per byte read", f.WriteCost, f.ReadCost)
	return b.String() + "\n" + describeSecrecy(f.Layout, format) + "\n"
}
