package main

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/piece"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

func newRebuild() *cobra.Command {
	var partial bool
	cmd := &cobra.Command{
		Use:   "rebuild NODE PIECE...",
		Short: "Build a node from pieces alone",
		Long: `Build a node in NODE, an empty directory or remote location, from the pieces that
lrcfs piece wrote on the other nodes of its group. They may be files or pipes, in
any order, and - is standard input. It needs no configuration, and sees no more
than the pieces.`,
		Example: `  lrcfs rebuild /mnt/new/lrcfs from-1 from-2 from-3 from-4
  lrcfs rebuild /mnt/new/lrcfs <(ssh one lrcfs piece /srv/lrcfs --for 0) \
                               <(ssh two lrcfs piece /srv/lrcfs --for 0)`,
		Args: cobra.MinimumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			result, err := runRebuild(cmd.Context(), args[0], args[1:], partial)
			if err != nil {
				return err
			}
			if result.Partial {
				warn([]string{"the helpers held different data, so the node may lack some; mounting the volume, or lrcfs repair, adds it"})
			}
			return report(cmd, result, func(r piece.Result) string {
				return fmt.Sprintf("Built node %d in %s: %s, from %s sent by %s.\nNext: make it that node's entry in the configuration, and mount.\n",
					r.Node, text.Line(args[0]), size(r.WrittenBytes), size(r.ReadBytes), text.Nodes(r.Helpers))
			})
		},
	}
	cmd.Flags().BoolVar(&partial, "partial", false, "if the helpers hold different data, build what they have in common")
	return addJSONFlag(cmd)
}

func runRebuild(ctx context.Context, location string, names []string, partial bool) (piece.Result, error) {
	if err := config.CheckNewNode(location); err != nil {
		return piece.Result{}, service.UsageError(err.Error())
	}
	n, err := service.OpenNode(location)
	if err != nil {
		return piece.Result{}, err
	}
	defer n.Close()
	var sources []piece.Source
	for _, name := range names {
		file := os.Stdin
		if name != "-" {
			if file, err = os.Open(name); err != nil {
				return piece.Result{}, err
			}
		}
		defer file.Close()
		defer context.AfterFunc(ctx, func() { file.Close() })() // ends a read that waits on a pipe
		sources = append(sources, piece.Source{Name: name, Reader: file})
	}
	var bar progressBar
	defer bar.clear()
	result, err := piece.Rebuild(ctx, n, sources, piece.Options{Partial: partial, Progress: func(done, total int64) {
		bar.show(control.Progress{Task: "rebuilding", Done: done, Total: total})
	}})
	if err != nil {
		return result, cmp.Or(ctx.Err(), err)
	}
	return result, nil
}
