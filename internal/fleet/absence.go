package fleet

import (
	"errors"
	"fmt"
	"strings"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// Describe names nodes, with their locations and troubles, for an error message.
func (f *Fleet) Describe(ids []format.NodeID) string {
	return read(f, func() string { return f.describe(ids...) })
}

func (s *state) describe(ids ...format.NodeID) string {
	parts := make([]string, len(ids))
	for i, id := range ids {
		parts[i] = fmt.Sprintf("node %d", id)
		loc := s.at[id]
		if loc != nil {
			parts[i] += fmt.Sprintf(" at %q", loc.Name)
		}
		if loc == nil || !loc.Present {
			state, reason := s.absence(id)
			parts[i] += fmt.Sprintf(" is %s (%s)", state, reason)
		} else if errno := loc.Refusal(); errno != 0 {
			parts[i] += fmt.Sprintf(" takes no writes (%s)", errno)
		}
	}
	return strings.Join(parts, "; ")
}

// absence says why a node has no connection.
func (s *state) absence(id format.NodeID) (State, string) {
	loc := s.at[id]
	if loc == nil {
		return Offline, "the configuration has no entry for it"
	}
	if err := s.view.Untouchable(loc.Location); err != nil {
		return Offline, err.Error()
	}
	found := loc.Probe
	adopt := fmt.Sprintf("lrcfs repair --node %d", id)
	switch {
	case loc.failure != nil && !errors.Is(loc.failure, node.ErrVanishing):
		return Offline, loc.failure.Error()
	case loc.failure != nil:
		return Missing, "its files are being deleted"
	case s.view.Claim(loc.Location) != nil:
		return Offline, fmt.Sprintf("it holds a stray copy of node %d; %s overwrites that", found.Identity.Node, adopt)
	case found.Identity != nil:
		return Damaged, "its identity is forged"
	case loc.tooSmall != "":
		return Offline, loc.tooSmall
	case !onFilesystem(found.Info, s.view.Peers[id].Filesystem) && found.Owner == nil:
		return Offline, "its disk is not mounted there; if this is a new disk or directory, " + adopt + " adopts it"
	case found.Garbled || len(loc.Files) > 0:
		return Damaged, "its identity file is lost or damaged"
	case !s.catalog.Rebuildable(id):
		return Missing, "it is gone, and too few nodes are left to rebuild it"
	case loc.Hash != s.view.Peers[id].Place:
		return Missing, "it has a new location, which is empty"
	case !found.Info.Exists:
		return Missing, "its directory was deleted"
	}
	return Missing, "it is empty"
}

func onFilesystem(info node.Info, recorded uint64) bool {
	return info.Filesystem == recorded || info.Legacy != 0 && info.Legacy == recorded
}
