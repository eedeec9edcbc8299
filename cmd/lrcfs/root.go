package main

import (
	"fmt"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/gf"
	"github.com/lrcfs/lrcfs/internal/format"
)

func newProgram() *cobra.Command {
	root := &cobra.Command{
		Use:   "lrcfs COMMAND",
		Short: "A filesystem that is secret without a key and mends itself",
		Long: `lrcfs stores ordinary files across several directories, servers or object
stores, called nodes. A stolen node reveals nothing, and a lost one is rebuilt
from its own group.

Where a command takes the CONFIG of a mounted volume, its mount point will do.

Exit status: 0 done or healthy, 1 failed or not healthy, 2 wrong usage or configuration.`,
		Example: `  lrcfs init vol.json /mnt/disk{0..9}/lrcfs
  lrcfs mount vol.json ~/files
  lrcfs status vol.json`,
		Version:       fmt.Sprintf("lrcfs %s (format %d, %s kernel)", releaseName(), format.Version, gf.Kernel()),
		SilenceErrors: true,
		SilenceUsage:  true,
		RunE:          needsCommand,
	}
	root.SetVersionTemplate("{{.Version}}\n")
	root.AddCommand(
		newInit(), newMount(), newUnmount(), newStatus(), newRepair(), newDetach(), newAttach(), newScrub(), newCompact(),
		newRecover(), newLs(), newGet(), newPlan(), newAudit(), newPiece(), newRebuild(), newSnapshot(), newReshape(),
		newRefresh(), newUpgrade(), newPassphrase(), newHold(), newManual(),
	)
	addPassfileFlag(root)
	explainUsage(root)
	return root
}

func needsCommand(cmd *cobra.Command, _ []string) error {
	fmt.Fprint(os.Stderr, cmd.UsageString())
	return exitCode(2)
}

// release is set by the linker when the program is built by make.
var release string

func releaseName() string {
	if info, ok := debug.ReadBuildInfo(); ok && release == "" {
		return info.Main.Version
	}
	return release
}
