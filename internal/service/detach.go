package service

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/hostfs"
)

// Detach lets go of a node, also for later mounts, and returns what it is like then.
var Detach = Operation[format.NodeID, NodeStatus]{name: "detach", keyless: true, listFor: aMoment, run: (*service).detach}

// Attach takes a node back. It fails if that is then not there.
var Attach = Operation[format.NodeID, NodeStatus]{name: "attach", partial: true, listFor: aMoment,
	run: func(s *service, ctx context.Context, id format.NodeID, _ Report) (NodeStatus, error) {
		if err := s.followConfig(ctx); err != nil { // the disk may have come back elsewhere
			return NodeStatus{}, err
		}
		if err := s.attach(ctx, id); err != nil {
			return NodeStatus{}, err
		}
		if s.unavailable != nil && !s.locked() { // this may be the very node that it lacked
			_, _ = s.fleet.Elect() // a failure shows below
		}
		n, err := s.nodeStatus(id)
		if err == nil && n.State == fleet.Offline {
			err = fmt.Errorf("node %d is attached, and offline: %s", id, n.Reason)
		}
		return n, err
	}}

func (s *service) detach(ctx context.Context, id format.NodeID, _ Report) (NodeStatus, error) {
	if _, err := s.nodeStatus(id); err != nil {
		return NodeStatus{}, err
	}
	s.detaching.Lock()
	defer s.detaching.Unlock()
	cfg := s.config.Load()
	look, cancel := s.withPatience(ctx)
	defer cancel()
	s.fleet.Probe(look) // another node may have gone since the last look
	location, err := s.fleet.Detach(id)
	if err != nil {
		return NodeStatus{}, err
	}
	detached := loadDetached(cfg)
	detached[id] = location
	if err := detached.store(cfg); err != nil {
		s.fleet.Attach(ctx, location)
		return NodeStatus{}, err
	}
	if err := s.fleet.LetGo(ctx, location); err != nil {
		return NodeStatus{}, fmt.Errorf("node %d is detached, but %w", id, err)
	}
	return s.nodeStatus(id)
}

// attach goes by the node's location too, which is all that is known of it if the
// record is another node's, or has gone with the index.
func (s *service) attach(ctx context.Context, id format.NodeID) error {
	n, _ := s.nodeStatus(id) // there may be too few nodes to tell
	recorded := loadDetached(s.config.Load())[id]
	if err := s.forgetDetached(func(other format.NodeID, location string) bool { return other == id || location == n.Location }); err != nil {
		return err
	}
	s.fleet.Attach(ctx, recorded)
	s.fleet.Attach(ctx, n.Location)
	return nil
}

func (s *service) forgetDetached(chosen func(id format.NodeID, location string) bool) error {
	s.detaching.Lock()
	defer s.detaching.Unlock()
	cfg := s.config.Load()
	detached := loadDetached(cfg)
	before := len(detached)
	if maps.DeleteFunc(detached, chosen); len(detached) == before {
		return nil
	}
	return detached.store(cfg)
}

func (s *service) nodeStatus(id format.NodeID) (NodeStatus, error) {
	nodes := s.fleet.Report().Nodes
	if i := slices.IndexFunc(nodes, func(n fleet.NodeReport) bool { return n.ID == id }); i >= 0 {
		return statusOf(nodes[i]), nil
	}
	if len(nodes) == 0 {
		return NodeStatus{}, s.unavailable
	}
	return NodeStatus{}, noSuchNode(id)
}

func noSuchNode(id format.NodeID) error {
	return UsageError(fmt.Sprintf("the volume has no node %d; lrcfs status lists them", id))
}

// detachedNodes are locations by node. They are kept beside the index, since it is this
// host that is to leave them alone.
type detachedNodes map[format.NodeID]string

func detachedPath(cfg *config.Config) string { return filepath.Join(cfg.Index, "detached") }

// loadDetached takes a record that is spoilt, or out of reach, for an empty one: the
// index directory must never stand between a user and the files.
func loadDetached(cfg *config.Config) detachedNodes {
	var detached detachedNodes
	data, _ := os.ReadFile(detachedPath(cfg))
	if json.Unmarshal(data, &detached) != nil || detached == nil {
		return detachedNodes{}
	}
	return detached
}

func (d detachedNodes) locations() []string { return slices.Collect(maps.Values(d)) }

func (d detachedNodes) store(cfg *config.Config) error {
	path := detachedPath(cfg)
	data, err := json.Marshal(d)
	if err == nil {
		err = hostfs.MakeDir(cfg.Index)
	}
	if err == nil {
		err = hostfs.WriteFile(path, data)
	}
	if err != nil {
		return fmt.Errorf("recording which nodes are detached: %w", err)
	}
	return nil
}
