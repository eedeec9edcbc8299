package main

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/lrc"
)

func newInit() *cobra.Command {
	asked := usualChoice(0)
	cmd := &cobra.Command{
		Use:   "init CONFIG [NODE...]",
		Short: "Create a volume",
		Long: `Create the volume that CONFIG describes. With nodes, also write CONFIG and pick
the layout. An existing volume or file is never overwritten.`,
		Example: `  lrcfs init vol.json /mnt/disk{0..9}/lrcfs
  lrcfs init vol.json --survive 2 a b c d e f
  lrcfs init vol.json --exposed-repairs 1 --watched data a b c d e`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return runInit(cmd, args[0], args[1:], asked) },
	}
	asked.addRequestFlags(cmd)
	asked.addPreferenceFlags(cmd)
	return cmd
}

func runInit(cmd *cobra.Command, path string, nodes []string, asked choice) error {
	load := config.Load
	if len(nodes) > 0 {
		load = func(path string) (*config.Config, error) { return config.New(path, nodes) }
	}
	cfg, err := load(path)
	if err != nil {
		return err
	}
	var remarks []string
	if cfg.Code == nil {
		asked.nodes = len(cfg.Nodes)
		if !cmd.Flags().Changed("survive") {
			asked.Survive = lrc.DefaultRequest(asked.nodes).Survive
		}
		if cfg.Code, err = asked.pick(); err != nil {
			return err
		}
		remarks = asked.remarks(*cfg.Code, cmd.Flags().Changed("max-repair"))
	} else if slices.ContainsFunc(choiceFlags, cmd.Flags().Changed) {
		return cfg.Fault("code", "it fixes the layout, so the flags cannot", "remove the key or the flags")
	}
	figures, err := lrc.Describe(*cfg.Code)
	if err != nil {
		return err
	}
	warnings, err := service.Create(cfg, *cfg.Code, len(nodes) > 0, newLog(zerolog.WarnLevel))
	if err != nil {
		return err
	}
	fmt.Printf("Created a volume: %s.\n", cfg.Code)
	fmt.Printf("Any %s may be lost, and %s of the space holds files.\n", count(figures.Distance-1, "node"), percent(figures.Usable()))
	fmt.Println(describeSecrecy(*cfg.Code, newFormat))
	fmt.Printf("Next: lrcfs mount %s DIR\n", text.Line(path))
	if len(nodes) > 0 && filepath.Ext(path) == "" {
		warnings = append(warnings, fmt.Sprintf("%q is the configuration file, and no node; the first argument is CONFIG", path))
	}
	warn(append(remarks, warnings...))
	return nil
}
