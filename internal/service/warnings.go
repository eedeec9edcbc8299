package service

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

// warnings tells of placements that weaken what the layout promises.
func (s *service) warnings(scheme *format.Scheme, nodes []fleet.NodeReport) (list []string) {
	if scheme.Code.Random() == 0 && !scheme.Has(format.Cipher) {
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
	return slices.Concat(list, sizeWarnings(nodes), endpointWarnings(scheme, s.hasPassphrase(), nodes))
}

// endpointWarnings names the remote hosts that hold too much to be kept from reading it.
func endpointWarnings(scheme *format.Scheme, passphrase bool, nodes []fleet.NodeReport) (list []string) {
	held := map[string]int{}
	for _, n := range nodes {
		if host := config.Keeper(n.Location); host != "" && !n.Leaving {
			held[host]++
		}
	}
	exposed := scheme.Layout.ExposedNodes
	for _, host := range slices.Sorted(maps.Keys(held)) {
		effect := "whoever runs it can read some or all of your files"
		switch {
		case held[host] <= max(exposed, 1):
			continue
		case scheme.Has(format.Cipher) && held[host] <= scheme.Code.SafeNodes():
			effect = "only the cipher hides your files from whoever runs it"
		case passphrase:
			effect = "only the passphrase hides your files from whoever runs it"
		}
		list = append(list, fmt.Sprintf("the endpoint %q holds %d nodes and only %d may be exposed, so %s; "+
			"spread the nodes over more stores", host, held[host], exposed, effect))
	}
	return list
}

// A room is what a node can fill: what it holds, and its part of its disk's free space.
type room struct {
	node  fleet.NodeReport
	bytes int64
}

// rooms returns those of the present nodes that have a limit, the smallest first.
func rooms(nodes []fleet.NodeReport) (list []room) {
	nodes = slices.DeleteFunc(slices.Clone(nodes), func(n fleet.NodeReport) bool { return !n.Present || n.Leaving || n.Info.Total == 0 })
	for _, n := range nodes {
		bytes, sharing := n.Info.Free, int64(0)
		for _, other := range nodes {
			if other.Location == n.Location || n.Info.Device != 0 && other.Info.Device == n.Info.Device {
				bytes, sharing = bytes+other.Stored, sharing+1
			}
		}
		list = append(list, room{n, bytes / sharing})
	}
	slices.SortStableFunc(list, func(a, b room) int { return cmp.Compare(a.bytes, b.bytes) })
	return list
}

// sizeWarnings says so if the smallest disk leaves over a tenth of another unused.
func sizeWarnings(nodes []fleet.NodeReport) []string {
	all := rooms(nodes)
	if len(all) == 0 || all[0].bytes >= all[len(all)-1].bytes/10*9 {
		return nil
	}
	var unused int64
	for _, r := range all {
		unused += r.bytes - all[0].bytes
	}
	return []string{fmt.Sprintf("the disks have unequal room: every node stores the same amount, and the one at %q can take only %s, "+
		"so %s of the others will stay unused", all[0].node.Location, bytesText(all[0].bytes), bytesText(unused))}
}

// fullWarning is for a volume that takes no more data.
func fullWarning(nodes []fleet.NodeReport) string {
	const text = "the volume is full, and takes only removals"
	all := rooms(nodes)
	if len(all) == 0 || slices.ContainsFunc(nodes, func(n fleet.NodeReport) bool { return !n.Present }) {
		return text + "; a node that is away counts with the room that it had"
	}
	return fmt.Sprintf("%s; node %d at %q has the least room", text, all[0].node.ID, all[0].node.Location)
}
