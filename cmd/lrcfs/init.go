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
	var asked lrc.Request
	cmd := &cobra.Command{
		Use:   "init CONFIG [NODE...]",
		Short: "Create a volume",
		Long: `Create the volume that CONFIG describes. With nodes, also write CONFIG and pick
the layout. An existing volume or file is never overwritten.`,
		Example: "  lrcfs init vol.json /mnt/disk{0..9}/lrcfs\n  lrcfs init vol.json --survive 2 a b c d e f",
		Args:    cobra.MinimumNArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return runInit(cmd, args[0], args[1:], asked) },
	}
	cmd.Flags().IntVar(&asked.Survive, "survive", 0, "nodes that may be lost (default 1 up to four nodes, 2 up to nine, then 3)")
	cmd.Flags().IntVar(&asked.ExposedNodes, "exposed-nodes", 1, "nodes that may be stolen without revealing anything")
	cmd.Flags().IntVar(&asked.ExposedRepairs, "exposed-repairs", 0, "further nodes whose repair may be watched")
	return cmd
}

func runInit(cmd *cobra.Command, path string, nodes []string, asked lrc.Request) error {
	load := config.Load
	if len(nodes) > 0 {
		load = func(path string) (*config.Config, error) { return config.New(path, nodes) }
	}
	cfg, err := load(path)
	if err != nil {
		return err
	}
	if cfg.Code == nil {
		request := lrc.DefaultRequest(len(cfg.Nodes))
		request.ExposedNodes, request.ExposedRepairs = asked.ExposedNodes, asked.ExposedRepairs
		if cmd.Flags().Changed("survive") {
			request.Survive = asked.Survive
		}
		if cfg.Code, err = choose(len(cfg.Nodes), request); err != nil {
			return err
		}
	} else if slices.ContainsFunc([]string{"survive", "exposed-nodes", "exposed-repairs"}, cmd.Flags().Changed) {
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
	fmt.Println(describeSecrecy(*cfg.Code))
	fmt.Printf("Next: lrcfs mount %s DIR\n", text.Line(path))
	if len(nodes) > 0 && filepath.Ext(path) == "" {
		warnings = append(warnings, fmt.Sprintf("%q is the configuration file, and no node; the first argument is CONFIG", path))
	}
	warn(warnings)
	return nil
}
