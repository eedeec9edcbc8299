package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/service"
)

func newDetach() *cobra.Command {
	return nodeCommand(&cobra.Command{
		Use:   "detach CONFIG --node ID",
		Short: "Let go of a node, so that its disk can be unmounted",
		Long: `Close everything on a node, and leave it alone until attach or repair --node. The
volume may stay mounted. It refuses if the other nodes are too few to go on.`,
	}, service.Detach, func(n service.NodeStatus) string {
		return fmt.Sprintf("Detached node %d at %q.\nNext: lrcfs attach for the same disk, or lrcfs repair --node %[1]d for a new one.\n", n.ID, n.Location)
	})
}

func newAttach() *cobra.Command {
	return nodeCommand(&cobra.Command{
		Use:   "attach CONFIG --node ID",
		Short: "Take back a node that was detached",
		Long:  "Take back a node that was detached. A mount then gives it what it missed.",
	}, service.Attach, func(n service.NodeStatus) string {
		return fmt.Sprintf("Attached node %d at %q; it is %s.\n", n.ID, n.Location, n.State)
	})
}

func nodeCommand(cmd *cobra.Command, op service.Operation[format.NodeID, service.NodeStatus], describe func(service.NodeStatus) string) *cobra.Command {
	node := cmd.Flags().Uint16("node", 0, "the node's `ID`, as status shows it")
	cmd.Args = cobra.ExactArgs(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !cmd.Flags().Changed("node") {
			return service.UsageError("name the node with --node ID; lrcfs status lists them")
		}
		result, err := do(cmd, args[0], op, format.NodeID(*node))
		if err != nil {
			return err
		}
		return report(cmd, result, describe)
	}
	return addJSONFlag(cmd)
}
