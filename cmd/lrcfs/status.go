package main

import (
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

func newStatus() *cobra.Command {
	var wait time.Duration
	cmd := &cobra.Command{
		Use:   "status CONFIG",
		Short: "Show a volume's health, nodes and space",
		Long:  "Show the volume's health, its nodes by group, its space and any repair under way.\nExits 1 unless it is healthy.",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			deadline := time.Now().Add(wait)
			status, err := do(cmd, args[0], service.Status, service.None{})
			for err == nil && status.State != service.Healthy && time.Now().Before(deadline) {
				time.Sleep(min(250*time.Millisecond, time.Until(deadline)))
				status, err = do(cmd, args[0], service.Status, service.None{})
			}
			if err == nil {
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
	var b strings.Builder
	line := func(label, value string) { fmt.Fprintf(&b, "%-9s %s\n", label, text.Line(value)) }
	line("State", strings.TrimSuffix(string(s.State)+": "+s.Reason, ": "))
	if s.State != service.Unavailable {
		line("Safety", count(s.CanLose, "more node")+" may be lost")
		line("Space", fmt.Sprintf("%s used, %s free", size(s.UsedBytes), size(s.FreeBytes)))
	}
	if s.Layout != "" {
		line("Layout", s.Layout)
	}
	if s.PID != 0 {
		line("Mounted", fmt.Sprintf("at %s, by process %d", s.MountPoint, s.PID))
	} else {
		line("Mounted", "no")
	}
	if s.Reshaping {
		line("Reshape", "a reshape or refresh is under way")
	}
	if s.Repair != nil {
		line("Repair", describeJob(*s.Repair))
	}
	if s.Scrub != nil {
		line("Scrub", describeJob(*s.Scrub))
	}
	drawGroups(&b, s.Nodes)
	for _, w := range s.Warnings {
		fmt.Fprintf(&b, "\nwarning: %s\n", text.Line(w))
	}
	if s.State == service.Degraded && s.PID == 0 && slices.ContainsFunc(s.Nodes, func(n service.NodeStatus) bool {
		return n.State != fleet.OK && n.State != fleet.Offline
	}) {
		b.WriteString("\nMount the volume, or run lrcfs repair, to mend it.\n")
	}
	return b.String()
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
	w := tabwriter.NewWriter(b, 0, 0, 2, ' ', 0)
	for i, n := range nodes {
		if i == 0 || heading(nodes[i-1]) != heading(n) {
			_, _ = fmt.Fprintf(w, "\n%s\n", heading(n))
		}
		branch, role, where := "├─", "data", text.Line(n.Location)
		if i == len(nodes)-1 || heading(nodes[i+1]) != heading(n) {
			branch = "└─"
		}
		if n.Parity {
			role = "parity"
		}
		if n.Reason != "" {
			where += "  (" + text.Line(n.Reason) + ")"
		}
		_, _ = fmt.Fprintf(w, "%s %2d\t%s\t%s\t%s\t%s\n", branch, n.ID, role, n.State, size(n.StoredBytes), where)
	}
	_ = w.Flush() // writing to memory cannot fail
}
