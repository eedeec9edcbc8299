package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"
)

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "lrcfs COMMAND",
		Short: "A filesystem that is secret without a key and mends itself",
		Long: `lrcfs stores ordinary files across several directories or object stores, called
nodes. A stolen node reveals nothing, and a lost one is rebuilt from its own group.

Exit status: 0 done or healthy, 1 failed or not healthy, 2 wrong usage or configuration.`,
		Example: `  lrcfs init vol.json /mnt/disk{0..9}/lrcfs
  lrcfs mount vol.json ~/files
  lrcfs status vol.json`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
		RunE:          needsCommand,
	}
	root.SetVersionTemplate("{{.Version}}\n")
	root.AddCommand(
		newInit(), newMount(), newUnmount(), newStatus(), newRepair(), newScrub(), newCompact(), newRecover(), newLs(), newGet(),
		newPlan(), newAudit(), newPiece(), newRebuild(), newSnapshot(), newReshape(), newRefresh(), newHold(),
	)
	return root
}

func needsCommand(cmd *cobra.Command, _ []string) error {
	fmt.Fprint(os.Stderr, cmd.UsageString())
	return exitCode(2)
}
