package service

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/hostfs"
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
		var err error
		if nodes[i], err = openNode(location, cfg.NodeTimeout); err != nil {
			return nil, err
		}
	}
	return nodes, nil
}

// OpenNode returns the node at a location as it was typed, for the commands
// that take no configuration.
func OpenNode(typed string) (node.Node, error) {
	if typed == "" {
		return nil, UsageError("NODE must be a directory or s3://bucket/prefix")
	}
	if !config.IsS3(typed) {
		typed = hostfs.Resolve(typed)
	}
	return openNode(typed, loneNodeTimeout)
}

// loneNodeTimeout is long, since there is no other node to turn to, and no
// configuration in which to raise it.
const loneNodeTimeout = 5 * time.Minute

func openNode(location string, timeout time.Duration) (node.Node, error) {
	if !config.IsS3(location) {
		return node.NewDir(location), nil
	}
	n, err := s3.New(location, s3.Options{Timeout: timeout})
	if err != nil {
		return nil, UsageError(err.Error())
	}
	return n, nil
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
