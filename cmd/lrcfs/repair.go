package main

import (
	"errors"
	"fmt"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

func newRepair() *cobra.Command {
	var node uint16
	var watch bool
	cmd := &cobra.Command{
		Use:   "repair CONFIG",
		Short: "Rebuild what the nodes lack, now",
		Long: `Rebuild what the nodes lack. A mounted volume does this unasked. It needs no
passphrase, but without it deletes nothing and cannot tell a node that lies.

--node rebuilds one node and needs only its group. It also adopts a new disk: point
the node's entry in CONFIG at an empty directory, or mount a blank disk in its place.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var req service.RepairRequest
			if cmd.Flags().Changed("node") {
				req.Node = new(format.NodeID(node))
			}
			if watch {
				return runWatch(cmd, args[0], req)
			}
			result, err := do(cmd, args[0], service.Repair, req)
			if err != nil {
				return err
			}
			return errors.Join(report(cmd, result, describeRepair), failIf(result.Problems))
		},
	}
	cmd.Flags().Uint16Var(&node, "node", 0, "rebuild only the node with this `ID`")
	cmd.Flags().BoolVar(&watch, "watch", false, "keep running, and repair whatever is lost")
	return addJSONFlag(cmd)
}

func runWatch(cmd *cobra.Command, path string, req service.RepairRequest) error {
	if req.Node != nil || wantsJSON(cmd) {
		return service.UsageError("--watch looks after every node and only logs; leave out --node and --json")
	}
	return asCaller(cmd, path, zerolog.InfoLevel, func(c service.Caller) error { return service.Watch(cmd.Context(), c) })
}

func describeRepair(r service.RepairResult) string {
	switch {
	case r.WrittenBytes > 0:
		return fmt.Sprintf("Rebuilt %s by reading %s (%.2f times as much) from %s.\n",
			size(r.WrittenBytes), size(r.ReadBytes), float64(r.ReadBytes)/float64(r.WrittenBytes), text.Nodes(r.Helpers))
	case len(r.Problems) > 0:
		return ""
	}
	return "Nothing needed rebuilding.\n"
}
