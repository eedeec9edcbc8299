package service

import (
	"fmt"
	"slices"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/lrc"
)

// newFleet looks at the configuration's nodes, and at those of a reshape that
// is under way.
func newFleet(cfg, pending *config.Config, log zerolog.Logger) (*fleet.Fleet, error) {
	locations := slices.Clone(cfg.Nodes)
	if pending != nil {
		for _, location := range pending.Nodes {
			if !slices.Contains(locations, location) {
				locations = append(locations, location)
			}
		}
	}
	nodes, err := openNodes(cfg, locations)
	if err != nil {
		return nil, err
	}
	return fleet.New(nodes, fleet.Options{Log: log, Timeout: cfg.NodeTimeout}), nil
}

func openNodes(cfg *config.Config, locations []string) ([]node.Node, error) {
	nodes := make([]node.Node, len(locations))
	for i, location := range locations {
		if config.IsS3(location) {
			return nil, &config.Error{
				File: cfg.Path, Key: "nodes", Problem: "this lrcfs has no object stores", Remedy: "use directories",
			}
		}
		nodes[i] = node.NewDir(location)
	}
	return nodes, nil
}

// warnings tells of placements that weaken what the layout promises.
func warnings(layout lrc.Layout, nodes []fleet.NodeReport) (list []string) {
	if layout.ExposedNodes == 0 && layout.ExposedRepairs == 0 {
		list = append(list, "this layout allows for no exposed node, so the nodes hold your files as plain text")
	}
	onDisk, most := map[uint64]int{}, 0
	for _, n := range nodes {
		if n.Present && n.Info.Device != 0 {
			onDisk[n.Info.Device]++
			most = max(most, onDisk[n.Info.Device])
		}
	}
	if most > 1 {
		list = append(list, fmt.Sprintf("%d nodes share one disk, so they can be lost or stolen together; give each its own", most))
	}
	return list
}
