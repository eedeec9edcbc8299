package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

func newScrub() *cobra.Command {
	return addJSONFlag(&cobra.Command{
		Use:   "scrub CONFIG",
		Short: "Check every share, and mend what is wrong",
		Long:  "Check every share and tag and the index, and mend what can be mended.\nExits 1 if damage remains or a node could not be checked.",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			result, err := do(cmd, args[0], service.Scrub, service.None{})
			if err != nil {
				return err
			}
			problems := result.Problems
			if n := len(result.LostFiles); n > 0 {
				remedy := "restore from a backup, or remove, what is listed"
				if len(problems) > 0 {
					remedy = "before you remove any, bring back the nodes that you can and scrub again"
				}
				problems = append(problems, count(n, "file")+" cannot be read whole; "+remedy)
			}
			return errors.Join(report(cmd, result, describeScrub), failIf(problems))
		},
	})
}

func describeScrub(r service.ScrubResult) string {
	var b strings.Builder
	fmt.Fprintf(&b, "Checked %s: %s, %d repaired.\n", size(r.CheckedBytes), count(r.DamagedBlocks, "damaged block"), r.RepairedBlocks)
	if r.Resumed {
		b.WriteString("That was the rest of a scrub that had been cut short. The next one checks everything.\n")
	}
	if len(r.SuspectNodes) > 0 {
		fmt.Fprintf(&b, "Damage was found on %s.\n", text.Nodes(r.SuspectNodes))
	}
	if len(r.LyingNodes) > 0 {
		fmt.Fprintf(&b, "Shares and their checksums were both altered on %s. That is no accident.\n", text.Nodes(r.LyingNodes))
	}
	if r.IndexRebuilt {
		b.WriteString("The index was damaged, and has been rebuilt from the nodes.\n")
	}
	for _, path := range r.LostFiles {
		fmt.Fprintf(&b, "lost: %s\n", text.Line(path))
	}
	return b.String()
}
