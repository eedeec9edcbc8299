package main

import (
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/service"
)

func newUnmount() *cobra.Command {
	return &cobra.Command{
		Use:     "unmount DIR|CONFIG",
		Aliases: []string{"umount"},
		Short:   "Unmount a volume",
		Long:    "Unmount the volume at DIR, or that of CONFIG. Returns when everything is durable and the process has gone.",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == "" {
				return service.UsageError("the mount point is empty; name a directory")
			}
			dir, err := service.MountPoint(args[0])
			if err != nil {
				return err
			}
			return service.Unmount(cmd.Context(), dir)
		},
	}
}
