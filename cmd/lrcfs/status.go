package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/lrc"
)

func newStatus() *cobra.Command {
	var wait time.Duration
	cmd := &cobra.Command{
		Use:   "status CONFIG",
		Short: "Show a volume's health, nodes and space",
		Long:  "Show the volume's health, its nodes by group, its space and any repair under way.\nExits 1 unless it is healthy.",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			waiting, cancel := clock.WithTimeout(cmd.Context(), wait)
			defer cancel()
			status, err := do(cmd, args[0], service.Status, service.None{})
			for err == nil && status.State != service.Healthy && wait > 0 && waiting.Err() == nil {
				time.Sleep(min(250*time.Millisecond, wait))
				status, err = do(cmd, args[0], service.Status, service.None{})
			}
			if err = cmp.Or(err, cmd.Context().Err()); err == nil { // a look that was cut short proves nothing
				err = report(cmd, status, describeStatus)
			}
			if err == nil && status.State != service.Healthy {
				return exitCode(1)
			}
			return err
		},
	}
	cmd.Flags().DurationVar(&wait, "wait", 0, "first wait this long for the volume to be healthy, such as 60s")
	return addJSONFlag(cmd)
}

func describeStatus(s service.VolumeStatus) string {
	var b fields
	line := func(label, value string) { b.add(label, "%s", text.Line(value)) }
	label := "State"
	for part := range strings.SplitSeq(strings.TrimSuffix(string(s.State)+": "+s.Reason, ": "), "\n") {
		line(label, part)
		label = ""
	}
	if s.State != service.Unavailable {
		line("Safety", count(s.CanLose, "more node")+" may be lost")
		line("Space", describeSpace(s))
	}
	if s.Layout != "" {
		line("Layout", s.Layout)
	}
	if s.Secrecy != nil {
		line("Format", describeFormat(s))
		line("Secrecy", "by coding alone, "+describeCoding(*s.Secrecy))
		line("", describeCipher(s))
	}
	if s.PID != 0 {
		line("Mounted", fmt.Sprintf("at %s, by process %d", s.MountPoint, s.PID))
	} else {
		line("Mounted", "no")
	}
	if s.Reshaping {
		line("Reshape", "a reshape, refresh or upgrade is under way")
	}
	if s.Copy != nil {
		line("Copy", describeJob(*s.Copy))
	}
	if s.Compaction != nil {
		line("Compact", describeJob(*s.Compaction))
	}
	if s.Repair != nil {
		line("Repair", describeJob(*s.Repair))
	}
	switch {
	case s.Scrub != nil:
		line("Scrub", describeJob(*s.Scrub))
	case time.Until(s.Scrubbed) > time.Minute:
		line("Scrub", "last checked at a time still to come; a clock is or was wrong")
	case !s.Scrubbed.IsZero():
		line("Scrub", "last checked "+humanize.Time(s.Scrubbed))
	case s.State != service.Unavailable:
		line("Scrub", "due, to check what was rebuilt")
	}
	drawGroups(&b.Builder, s.Nodes)
	for _, w := range s.Warnings {
		fmt.Fprintf(&b, "\nwarning: %s\n", text.Line(w))
	}
	b.WriteString(advice(s))
	return b.String()
}

func describeSpace(s service.VolumeStatus) string {
	if s.Locked {
		return "about " + size(s.FreeBytes) + " free"
	}
	return fmt.Sprintf("%s used, %s free", size(s.UsedBytes), size(s.FreeBytes))
}

func describeFormat(s service.VolumeStatus) string {
	switch {
	case s.Locked:
		return fmt.Sprintf("%d, with a passphrase; it was not given, so this goes only by the files on the nodes", s.Format)
	case s.Passphrase:
		return fmt.Sprintf("%d, with a passphrase", s.Format)
	}
	return fmt.Sprint(s.Format)
}

func describeCoding(s service.Secrecy) string {
	if s.ExposedNodes+s.ExposedRepairs == 0 {
		return "none"
	}
	return "from someone who " + describeEavesdropper(lrc.Eavesdropper{Nodes: s.ExposedNodes, Repairs: s.ExposedRepairs, Watched: s.Watched})
}

func describeCipher(s service.VolumeStatus) string {
	switch {
	case s.Format == 1:
		return "by the cipher, none in format 1"
	case s.Passphrase:
		return "by the cipher, from someone who holds " + count(s.Secrecy.SafeNodes, "node") + ", or all of them without the passphrase"
	}
	return "by the cipher, from someone who holds " + count(s.Secrecy.SafeNodes, "node")
}

// advice tells the next step for the nodes that will not get well unaided.
func advice(s service.VolumeStatus) (steps string) {
	if i := slices.IndexFunc(s.Nodes, func(n service.NodeStatus) bool { return n.State == fleet.Offline }); i >= 0 {
		steps += fmt.Sprintf(`
An offline node catches up when it is back. If its disk is gone for good, mount a
blank one in its place or point its entry in CONFIG at an empty directory, and run
  lrcfs repair CONFIG --node %d
`, s.Nodes[i].ID)
	}
	if s.State == service.Degraded && s.PID == 0 && slices.ContainsFunc(s.Nodes, func(n service.NodeStatus) bool {
		return n.State != fleet.OK && n.State != fleet.Offline && n.State != fleet.Full
	}) {
		steps += "\nMount the volume, or run lrcfs repair, to mend it.\n"
	}
	return steps
}

func describeJob(j service.JobStatus) string {
	s := fmt.Sprintf("%d%%, %s of %s", 100*j.DoneBytes/j.TotalBytes, size(j.DoneBytes), size(j.TotalBytes))
	if j.SecondsLeft > 0 {
		s += fmt.Sprintf(", about %s left", time.Duration(j.SecondsLeft)*time.Second)
	}
	return s
}

func drawGroups(b *strings.Builder, nodes []service.NodeStatus) {
	heading := func(n service.NodeStatus) string {
		if n.Leaving {
			return "Leaving"
		}
		return fmt.Sprintf("Group %d", n.Group)
	}
	var idWidth, stateWidth, sizeWidth int
	for _, n := range nodes {
		idWidth, stateWidth = max(idWidth, len(fmt.Sprint(n.ID))), max(stateWidth, len(n.State))
		sizeWidth = max(sizeWidth, len(size(n.StoredBytes)))
	}
	for i, n := range nodes {
		if i == 0 || heading(nodes[i-1]) != heading(n) {
			fmt.Fprintf(b, "\n%s\n", heading(n))
		}
		branch, trunk, role, stored := "├─", "│ ", "data", size(n.StoredBytes)
		if i == len(nodes)-1 || heading(nodes[i+1]) != heading(n) {
			branch, trunk = "└─", "  "
		}
		if n.Parity {
			role = "parity"
		}
		if n.StoredBytes == 0 {
			stored = "-"
		}
		fmt.Fprintf(b, "%s %*d  %-6s  %-*s  %*s  %s\n",
			branch, idWidth, n.ID, role, stateWidth, n.State, sizeWidth, stored, text.Line(n.Location))
		reason := text.Line(n.Reason)
		if n.State == fleet.Rebuilding && n.BacklogBytes > 0 {
			reason += ", " + size(n.BacklogBytes) + " to go"
		}
		if reason != "" {
			fmt.Fprintf(b, "%s %*s  %s\n", trunk, idWidth, "", reason)
		}
	}
}
