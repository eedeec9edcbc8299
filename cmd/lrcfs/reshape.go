package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

func newReshape() *cobra.Command {
	var req service.ReshapeRequest
	var dryRun bool
	cmd := &cobra.Command{
		Use:   "reshape CONFIG NEW_CONFIG",
		Short: "Move a volume to other nodes or another layout",
		Long: `Move the volume to the nodes and layout of NEW_CONFIG, mounted or not, and then
update CONFIG. If it is cut short, the same command or the next mount goes on.
Nodes that leave are emptied at the end.`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			next, err := config.Load(args[1])
			if err != nil {
				return err
			}
			req.Path = []byte(next.Path)
			plan, err := do(cmd, args[0], service.PlanReshape, req)
			if err == nil {
				err = report(cmd, plan, describeReshape)
			}
			warn(plan.Warnings)
			if err != nil || dryRun || plan.Unchanged {
				return err
			}
			result, err := do(cmd, args[0], service.Reshape, req)
			warn(result.Leftovers)
			if err == nil && !wantsJSON(cmd) {
				fmt.Printf("Done. %s describes the new shape.\n", text.Line(plan.Config))
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&req.Weaken, "weaken", false, "allow a layout that withstands a weaker eavesdropper")
	cmd.Flags().BoolVarP(&dryRun, "dry-run", "n", false, "only say what would change")
	return addJSONFlag(cmd)
}

func describeReshape(p service.ReshapePlan) string {
	if p.Unchanged {
		return "The volume has that shape already.\n"
	}
	var b strings.Builder
	if p.Resumed {
		b.WriteString("This reshape has begun before, and goes on.\n")
	}
	fmt.Fprintf(&b, "From   %s\nTo     %s\n", p.From, p.To)
	for _, location := range p.Joining {
		fmt.Fprintf(&b, "Joins  %s\n", text.Line(location))
	}
	for _, location := range p.Leaving {
		fmt.Fprintf(&b, "Leaves %s\n", text.Line(location))
	}
	fmt.Fprintf(&b, "Copies up to %s, with room for %s\n", size(p.CopyBytes), size(p.RoomBytes))
	return b.String()
}
