package service

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/stripe"
)

// Recover writes the configuration of the volume that cfg's nodes belong to.
// They may be in any order. It returns notes on the nodes that are wanting.
func Recover(cfg *config.Config, log zerolog.Logger) (notes []string, err error) {
	f, err := newFleet(cfg, nil, fleet.Options{Log: log, Reader: cfg.HasRemote()})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	if _, err := stripe.Open(f, stripe.Options{Log: log, AcceptRollback: true}); err != nil {
		return nil, err
	}
	cfg.SuitRemote()
	locations := map[format.NodeID]string{}
	for _, n := range f.Report().Nodes {
		switch {
		case n.Present, n.Known:
			locations[n.ID] = n.Location
		case n.Location != "" && (n.State != fleet.Offline || !n.Info.Exists):
			locations[n.ID] = n.Location
			notes = append(notes, fmt.Sprintf("node %d is taken to be at %q: %s", n.ID, n.Location, n.Reason))
		default:
			if n.Location != "" {
				notes = append(notes, fmt.Sprintf("%q is left out: %s", n.Location, n.Reason))
			}
			locations[n.ID] = unusedPath(cfg, n.ID)
			notes = append(notes, fmt.Sprintf("node %d was not found, and is listed as %q; edit that if it belongs elsewhere", n.ID, locations[n.ID]))
		}
	}
	// Half way through a reshape, the second generation is the pending one.
	for i, scheme := range f.Schemes() {
		out := *cfg
		out.Code, out.Nodes = &scheme.Layout, nil
		for _, id := range scheme.Members {
			out.Nodes = append(out.Nodes, locations[id])
		}
		if rotates := scheme.Has(format.Rotation); scheme.Format() > 1 && rotates != out.Rotates(scheme.Layout) {
			out.Rotate = &rotates
		}
		if i > 0 {
			out.Path = pendingPath(cfg)
		}
		if err := out.Create(); err != nil {
			return nil, err
		}
	}
	return notes, nil
}

func unusedPath(cfg *config.Config, id format.NodeID) string {
	path := filepath.Join(filepath.Dir(cfg.Path), fmt.Sprintf("replacement-%d", id))
	for {
		if _, err := os.Lstat(path); err != nil && !slices.Contains(cfg.Nodes, path) {
			return path
		}
		path += "-new"
	}
}
