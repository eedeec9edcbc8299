package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/service"
)

func newRefresh() *cobra.Command {
	return &cobra.Command{
		Use:   "refresh CONFIG",
		Short: "Rewrite everything with new randomness",
		Long: `Rewrite every stripe with new randomness and new internal keys, so that shares
stolen before are useless together with shares stolen after. Exits 1 until every
node has dropped its old segments.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			result, err := do(cmd, args[0], service.Refresh, service.None{})
			warn(result.Leftovers)
			if err == nil {
				fmt.Println("Refreshed. No node holds a segment from before.")
			}
			return err
		},
	}
}
