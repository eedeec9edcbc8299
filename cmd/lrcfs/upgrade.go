package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/service"
)

func newUpgrade() *cobra.Command {
	return &cobra.Command{
		Use:   "upgrade CONFIG",
		Short: "Rewrite a volume in the newest format",
		Long: `Rewrite every stripe in the newest format, mounted or not. If it is cut short, the
same command or the next mount goes on. Once it has begun there is no way back, and
release 1 refuses the volume. Exits 1 until every node has dropped its old segments.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			result, err := do(cmd, args[0], service.Upgrade, service.None{})
			warn(result.Leftovers)
			switch {
			case err != nil:
			case result.Unchanged:
				fmt.Printf("The volume is in format %d already.\n", format.Version)
			default:
				fmt.Printf("Upgraded to format %d. No node holds a segment from before.\n", format.Version)
			}
			return err
		},
	}
}
