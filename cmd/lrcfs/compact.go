package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/service"
)

func newCompact() *cobra.Command {
	return addJSONFlag(&cobra.Command{
		Use:   "compact CONFIG",
		Short: "Free dead space now",
		Long:  "Free the space of deleted and overwritten data. A mounted volume does this unasked.",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			result, err := do(cmd, args[0], service.Compact, service.None{})
			if err != nil {
				return err
			}
			return report(cmd, result, func(r service.CompactResult) string {
				s := fmt.Sprintf("Freed %s. The nodes hold %s.\n", size(r.FreedBytes), size(r.StoredBytes))
				if r.KeptBytes > 0 {
					s += fmt.Sprintf("%s of that is dead, and is kept until every node is whole.\n", size(r.KeptBytes))
				}
				return s
			})
		},
	})
}
