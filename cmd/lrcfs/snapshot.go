package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

func newSnapshot() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "snapshot COMMAND",
		Short: "Create, list and delete snapshots",
		Long:  "A snapshot is a read-only copy of the whole volume, found under .snapshots/NAME\nin the mount. Making one copies no data.",
		Args:  cobra.NoArgs,
		RunE:  needsCommand,
	}
	cmd.AddCommand(
		&cobra.Command{
			Use:   "create CONFIG [NAME]",
			Short: "Keep the present state under a name",
			Long:  "Keep the present state under NAME. With no NAME, use the time, and print that.",
			Args:  cobra.RangeArgs(1, 2),
			RunE:  createSnapshot,
		},
		&cobra.Command{
			Use:   "delete CONFIG NAME",
			Short: "Delete a snapshot",
			Args:  cobra.ExactArgs(2),
			RunE: func(cmd *cobra.Command, args []string) error {
				_, err := do(cmd, args[0], service.DeleteSnapshot, []byte(args[1]))
				return err
			},
		},
		addJSONFlag(&cobra.Command{
			Use:   "list CONFIG",
			Short: "List the snapshots, and what deleting each would free",
			Args:  cobra.ExactArgs(1),
			RunE: func(cmd *cobra.Command, args []string) error {
				list, err := do(cmd, args[0], service.ListSnapshots, service.None{})
				if err != nil {
					return err
				}
				return report(cmd, list, describeSnapshots)
			},
		}),
	)
	return cmd
}

func createSnapshot(cmd *cobra.Command, args []string) error {
	if len(args) == 2 {
		_, err := do(cmd, args[0], service.CreateSnapshot, []byte(args[1]))
		return err
	}
	name, err := do(cmd, args[0], service.SnapshotNow, service.None{})
	if err == nil {
		fmt.Println(text.Line(name))
	}
	return err
}

func describeSnapshots(list service.SnapshotList) string {
	if len(list.Snapshots) == 0 {
		return "No snapshots.\n"
	}
	const row = "%-19s  %10s  %s\n"
	var b strings.Builder
	fmt.Fprintf(&b, row, "CREATED", "WOULD FREE", "NAME")
	for _, s := range list.Snapshots {
		fmt.Fprintf(&b, row, s.Created.Local().Format(time.DateTime), size(s.ExclusiveBytes), text.Line(s.Name))
	}
	return b.String()
}
