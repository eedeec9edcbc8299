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
// its volume, or else the one that init would pick, and the storage format.
func loadCode(cmd *cobra.Command, path string) (cfg *config.Config, code *lrc.Code, format int, err error) {
	if cfg, err = service.LoadConfig(path); err != nil {
		return nil, nil, 0, err
	}
	layout := cfg.Code
	if layout == nil {
		if layout, err = do(cmd, path, service.StoredLayout, service.None{}); err != nil {
			return nil, nil, 0, err
		}
	}
	if layout == nil {
		warn([]string{path + " names no code and its nodes hold no volume, so this is the layout that init would pick"})
		if layout, err = usualChoice(len(cfg.Nodes)).pick(); err != nil {
			return nil, nil, 0, err
		}
	}
	code, err = lrc.New(*layout)
	return cfg, code, storedFormat(cmd, path), err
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
	SecureBound  int             `json:"secure_bound"`
	SafeNodes    int             `json:"safe_nodes"`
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
		SecureBound: f.SecureBound(), SafeNodes: l.SafeNodes(),
		Distance: f.Distance, Bound: f.Bound, Survived: fmt.Sprintf("%d/%d", f.Survived, f.Patterns),
		RepairData: f.RepairData, RepairParity: f.RepairParity, WriteCost: f.WriteCost, ReadCost: f.ReadCost,
	}
}

func percent(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }
