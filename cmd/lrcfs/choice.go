package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/lrc"
)

// A choice is what the flags of init and plan ask of a layout.
type choice struct {
	nodes int
	lrc.Request
	lrc.Preferences
}

var choiceFlags = []string{"survive", "exposed-nodes", "exposed-repairs", "watched", "max-repair", "local"}

// usualChoice is the choice with no flags.
func usualChoice(nodes int) choice {
	return choice{nodes, lrc.DefaultRequest(nodes), lrc.Preferences{MaxRepair: lrc.DefaultMaxRepair, Regenerating: true}}
}

func (c *choice) addRequestFlags(cmd *cobra.Command) {
	f := cmd.Flags()
	f.IntVar(&c.Survive, "survive", 0, "nodes that may be lost (default 1 up to four nodes, 2 up to nine, then 3)")
	f.IntVar(&c.ExposedNodes, "exposed-nodes", c.ExposedNodes, "nodes that may be stolen and reveal nothing, by coding alone")
	f.IntVar(&c.ExposedRepairs, "exposed-repairs", c.ExposedRepairs, "further nodes whose repair may be watched")
}

// addPreferenceFlags adds the flags that plan shares with init.
func (c *choice) addPreferenceFlags(cmd *cobra.Command) {
	f := cmd.Flags()
	f.StringVar((*string)(&c.Watched), "watched", string(c.Watched), "the `KIND` of node whose repair may be watched: any, data or one-parity")
	f.IntVar(&c.MaxRepair, "max-repair", c.MaxRepair, "the nodes' worth that a repair may read")
	f.StringVar((*string)(&c.Local), "local", string(c.Local), "the only `CODE` to consider for the groups: mds, zigzag or paired")
}

// pick returns the layout, or says which flags of init would get one.
func (c choice) pick() (*lrc.Layout, error) {
	layout, err := c.Choose(c.nodes, c.Request)
	if impossible, ok := errors.AsType[*lrc.ImpossibleError](err); ok {
		message := fmt.Sprintf("no layout on %d nodes meets %s\nAdd nodes, or ask init for the nearest that is possible:", c.nodes, c.flags())
		for _, near := range impossible.Nearest {
			message += "\n  " + choice{c.nodes, near, c.Preferences}.flags()
			if near.ExposedNodes+near.ExposedRepairs == 0 {
				message += "  (hides nothing by coding)"
			}
		}
		return nil, service.UsageError(message)
	}
	return &layout, flagError(err)
}

// flags returns the flags of init that make this choice.
func (c choice) flags() string {
	request := fmt.Sprintf("--survive %d --exposed-nodes %d --exposed-repairs %d", c.Survive, c.ExposedNodes, c.ExposedRepairs)
	return strings.TrimSpace(request + " " + c.preferenceFlags())
}

// preferenceFlags returns those that plan shares, unless they have their defaults.
func (c choice) preferenceFlags() string {
	var flags []string
	if c.Watched != lrc.WatchAny && c.ExposedRepairs > 0 {
		flags = append(flags, "--watched "+string(c.Watched))
	}
	if c.MaxRepair != lrc.DefaultMaxRepair {
		flags = append(flags, fmt.Sprint("--max-repair ", c.MaxRepair))
	}
	if c.Local != "" {
		flags = append(flags, "--local "+string(c.Local))
	}
	return strings.Join(flags, " ")
}

// remarks tells where the layout that was picked may not be what the user meant.
func (c choice) remarks(picked lrc.Layout, limitGiven bool) (remarks []string) {
	f, err := lrc.Describe(picked)
	if err != nil {
		return []string{err.Error()}
	}
	if rows := max(f.RepairData, f.RepairParity); limitGiven && rows > min(c.MaxRepair, lrc.MaxNodes)*f.Alpha {
		remarks = append(remarks, fmt.Sprintf("--max-repair %d was given up to meet the other flags at a fair cost: a repair reads up to %s nodes' worth",
			c.MaxRepair, nodesWorth(rows, f.Alpha)))
	}
	if c.Watched == lrc.WatchAny {
		return remarks
	}
	if c.ExposedRepairs == 0 {
		return append(remarks, fmt.Sprintf("--watched %s protects no repair, as --exposed-repairs is 0", c.Watched))
	}
	c.Watched = lrc.WatchAny
	if other, err := c.pick(); err == nil {
		if o, err := lrc.Describe(*other); err == nil && o.Usable() > f.Usable() {
			remarks = append(remarks, fmt.Sprintf("without --watched, %s %d+%d groups would protect the repair of any node, and %s of the space would hold files",
				other.Local, other.GroupData, other.GroupParity, percent(o.Usable())))
		}
	}
	return remarks
}
