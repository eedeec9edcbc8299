package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/lrc"
)

// loadCode returns a configuration and the code that it names, or else that of
// its volume, or else the one that init would pick.
func loadCode(cmd *cobra.Command, path string) (*config.Config, *lrc.Code, error) {
	cfg, err := config.Load(path)
	if err != nil {
		return nil, nil, err
	}
	layout := cfg.Code
	if layout == nil {
		if layout, err = do(cmd, path, service.StoredLayout, service.None{}); err != nil {
			return nil, nil, err
		}
	}
	if layout == nil {
		warn([]string{path + " names no code and its nodes hold no volume, so this is the layout that init would pick"})
		if layout, err = choose(len(cfg.Nodes), lrc.DefaultRequest(len(cfg.Nodes))); err != nil {
			return nil, nil, err
		}
	}
	code, err := lrc.New(*layout)
	return cfg, code, err
}

// choose picks a layout, or says which flags of init would get one.
func choose(nodes int, r lrc.Request) (*lrc.Layout, error) {
	layout, err := lrc.Choose(nodes, r)
	if impossible, ok := errors.AsType[*lrc.ImpossibleError](err); ok {
		message := fmt.Sprintf("no layout on %d nodes meets %s\nAdd nodes, or ask init for the nearest that is possible:", nodes, requestFlags(r))
		for _, near := range impossible.Nearest {
			message += "\n  " + requestFlags(near)
			if near.ExposedNodes+near.ExposedRepairs == 0 {
				message += "  (stores plain text)"
			}
		}
		return nil, service.UsageError(message)
	}
	return &layout, flagError(err)
}

func requestFlags(r lrc.Request) string {
	return fmt.Sprintf("--survive %d --exposed-nodes %d --exposed-repairs %d", r.Survive, r.ExposedNodes, r.ExposedRepairs)
}

// flagError puts a fault in a layout's numbers down to the command line.
func flagError(err error) error {
	bad, ok := errors.AsType[*lrc.LayoutError](err)
	if !ok {
		return err
	}
	name := "--" + strings.ReplaceAll(bad.Key, "_", "-")
	if bad.Key == "nodes" {
		name = "the number of nodes"
	}
	return service.UsageError(name + ": " + bad.Problem + "; " + bad.Remedy)
}

// layoutFigures is what plan and audit print of a layout. Its keys are a promise.
type layoutFigures struct {
	Nodes        int             `json:"nodes"`
	Code         config.CodeForm `json:"code"`
	Alpha        int             `json:"alpha"`
	Subfield     int             `json:"q"`
	Degree       int             `json:"e"`
	Random       int             `json:"random"`
	Secure       int             `json:"secure"`
	Usable       float64         `json:"usable"`
	Distance     int             `json:"dmin"`
	Bound        int             `json:"bound"`
	Survived     string          `json:"survived_at_dmin"`
	RepairData   int             `json:"repair_data"`
	RepairParity int             `json:"repair_parity"`
	WriteCost    int             `json:"write_cost"`
	ReadCost     int             `json:"read_cost"`
}

func figuresOf(f lrc.Figures) layoutFigures {
	l := f.Layout
	return layoutFigures{
		Nodes: l.Nodes,
		Code:  config.CodeForm(l),
		Alpha: f.Alpha, Subfield: f.Subfield, Degree: f.Degree, Random: f.Random, Secure: f.Secure, Usable: f.Usable(),
		Distance: f.Distance, Bound: f.Bound, Survived: fmt.Sprintf("%d/%d", f.Survived, f.Patterns),
		RepairData: f.RepairData, RepairParity: f.RepairParity, WriteCost: f.WriteCost, ReadCost: f.ReadCost,
	}
}

// describeSecrecy says in a sentence from whom a layout hides its files.
func describeSecrecy(l lrc.Layout) string {
	if l.ExposedNodes+l.ExposedRepairs == 0 {
		return "Nothing is hidden: the nodes hold plain text."
	}
	return "Nothing is revealed to someone who " + describeEavesdropper(l.Eavesdropper()) + "."
}

func describeEavesdropper(e lrc.Eavesdropper) string {
	kind := "node"
	if e.Watched == lrc.WatchData {
		kind = "data node"
	}
	holds, watches := "holds "+count(e.Nodes, "node"), "watches the repair of "+count(e.Repairs, kind)
	switch {
	case e.Repairs == 0:
		return holds
	case e.Nodes == 0:
		return watches
	}
	return holds + " and " + watches
}

func percent(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }
