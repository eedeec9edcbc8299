package service

import (
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/internal/limits"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/s3"
	"github.com/lrcfs/lrcfs/internal/node/sftp"
)

// newFleet looks at the configuration's nodes, and at those of a reshape that
// is under way. A reader takes no lease and no lock.
func newFleet(cfg, pending *config.Config, o fleet.Options) (*fleet.Fleet, error) {
	locations := cfg.Nodes
	if pending != nil {
		locations = slices.Concat(cfg.Nodes, except(pending.Nodes, cfg.Nodes))
	}
	nodes, err := openNodes(cfg, locations, o.Reader)
	if err != nil {
		return nil, err
	}
	o.Timeout = cfg.NodeTimeout
	return fleet.New(nodes, o), nil
}

// openNodes refuses if this process may not have what a volume on these nodes
// needs. Otherwise it returns the nodes, held to what it may have.
func openNodes(cfg *config.Config, locations []string, reader bool) (nodes []node.Node, _ error) {
	have, v := limits.Read(), volumeNeeds(cfg, len(locations))
	for _, location := range locations {
		n, err := openNode(location, cfg.NodeTimeout, reader)
		if err != nil {
			return nil, err
		}
		if reads := have.ReadsPerNode(v); reads > 0 && !config.IsSFTP(location) {
			n = rationedNode{n, make(chan struct{}, reads)}
		}
		nodes = append(nodes, n)
	}
	return nodes, have.Check(v)
}

// OpenNode returns the node at a location as it was typed, for the commands
// that take no configuration.
func OpenNode(typed string) (node.Node, error) {
	if typed == "" {
		return nil, UsageError("NODE must be a directory, s3://bucket/prefix or sftp://host/path")
	}
	if !config.IsRemote(typed) {
		typed = hostfs.Resolve(typed)
	}
	return openNode(typed, loneNodeTimeout, false)
}

// loneNodeTimeout is long, since there is no other node to turn to, and no
// configuration in which to raise it.
const loneNodeTimeout = 5 * time.Minute

func openNode(location string, timeout time.Duration, reader bool) (n node.Node, err error) {
	switch {
	case config.IsS3(location):
		n, err = s3.New(location, s3.Options{Timeout: timeout, Reader: reader, Identity: format.IdentityName, Release1: inFormat1})
	case config.IsSFTP(location):
		n, err = sftp.New(location, sftp.Options{Timeout: timeout, Reader: reader})
	case reader:
		n = node.NewDirReader(location)
	default:
		n = node.NewDir(location)
	}
	if err != nil {
		return nil, UsageError(err.Error())
	}
	return n, nil
}

func inFormat1(identity []byte) bool {
	id, err := format.ParseIdentity(identity)
	return err == nil && !slices.ContainsFunc(id.Roster.Generations, func(g format.Generation) bool { return g.Format() > 1 })
}

func volumeNeeds(cfg *config.Config, nodes int) limits.Volume {
	tables, _ := fs.Glob(os.DirFS(cfg.Index), "*/*.sst") // an index that cannot be read is made anew
	return limits.Volume{Nodes: nodes, Remote: slices.ContainsFunc(cfg.Nodes, config.IsS3), IndexFiles: int64(len(tables))}
}

// A rationedNode has reads wait for their turn, which takes no thread and no descriptor.
type rationedNode struct {
	node.Node
	turns chan struct{}
}

func (n rationedNode) ReadAt(name string, p []byte, off int64) (int, error) {
	n.turns <- struct{}{}
	defer func() { <-n.turns }()
	return n.Node.ReadAt(name, p, off)
}
