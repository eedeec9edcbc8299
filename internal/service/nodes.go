package service

import (
	"fmt"
	"maps"
	"slices"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/s3"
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
		if !config.IsS3(location) {
			nodes[i] = node.NewDir(location)
			continue
		}
		var err error
		if nodes[i], err = s3.New(location, s3.Options{Timeout: cfg.NodeTimeout}); err != nil {
			return nil, err
		}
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
	return append(list, endpointWarnings(layout, nodes)...)
}

// endpointWarnings names the object stores that hold too much to be kept from reading it.
func endpointWarnings(layout lrc.Layout, nodes []fleet.NodeReport) (list []string) {
	held := map[string]int{}
	for _, n := range nodes {
		if place, err := config.ParseS3(n.Location); err == nil && !n.Leaving {
			held[place.Host()]++
		}
	}
	for _, host := range slices.Sorted(maps.Keys(held)) {
		if held[host] > max(layout.ExposedNodes, 1) {
			list = append(list, fmt.Sprintf("the endpoint %q holds %d nodes and only %d may be exposed, so whoever runs it "+
				"can read some or all of your files; spread the nodes over more stores", host, held[host], layout.ExposedNodes))
		}
	}
	return list
}
