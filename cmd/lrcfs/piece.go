package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/piece"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

func newPiece() *cobra.Command {
	var target uint16
	var trusted bool
	cmd := &cobra.Command{
		Use:   "piece NODE --for ID",
		Short: "Write what one node gives to rebuild another",
		Long: `Write to standard output what NODE, a directory or remote location, gives to rebuild
node ID of its group. It needs nothing but that node, and an unmounted volume.

It refuses a repair that the layout does not hide the files from. The node records
for whom it has given pieces, and refuses more than exposed_repairs until a refresh.`,
		Example: "  lrcfs piece /mnt/disk1/lrcfs --for 0 > from-1",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			switch {
			case !cmd.Flags().Changed("for"):
				return service.UsageError("say which node is to be rebuilt, with --for ID")
			case isTerminal(os.Stdout):
				return service.UsageError("a piece is not text; send it to a file or a pipe")
			}
			n, err := service.OpenNode(args[0])
			if err != nil {
				return err
			}
			defer n.Close()
			helper, err := piece.Open(n, format.NodeID(target), trusted)
			if err != nil {
				return err
			}
			if !helper.Needed() {
				warn([]string{fmt.Sprintf("this piece holds no rows, since node %d is rebuilt from %s alone", target, text.Nodes(helper.Helpers()))})
			}
			return helper.Write(cmd.Context(), os.Stdout)
		},
	}
	cmd.Flags().Uint16Var(&target, "for", 0, "the `ID` of the node to rebuild")
	cmd.Flags().BoolVar(&trusted, "trusted", false, "whoever sees the pieces may see the files: allow any repair, and record nothing")
	return cmd
}
