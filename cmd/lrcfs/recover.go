package main

import (
	"fmt"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

func newRecover() *cobra.Command {
	return &cobra.Command{
		Use:   "recover CONFIG NODE...",
		Short: "Write a new configuration from the surviving nodes",
		Long:  "Write a new CONFIG from the surviving nodes, given in any order. The nodes are only read.",
		Args:  cobra.MinimumNArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			cfg, err := config.New(args[0], args[1:])
			if err != nil {
				return err
			}
			notes, err := service.Recover(cfg, newLog(zerolog.WarnLevel))
			if err != nil {
				return err
			}
			warn(notes)
			fmt.Printf("Wrote %s.\nNext: lrcfs mount %[1]s DIR\n", text.Line(args[0]))
			return nil
		},
	}
}
