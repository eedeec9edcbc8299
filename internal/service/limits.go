package service

import (
	"io/fs"
	"os"
	"slices"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/limits"
	"github.com/lrcfs/lrcfs/internal/node"
)

// fitLimits refuses if this process may not have what a volume on these nodes
// needs. Otherwise it returns the nodes, held to what it may have.
func fitLimits(cfg *config.Config, nodes []node.Node) ([]node.Node, error) {
	have, v := limits.Read(), volumeNeeds(cfg, len(nodes))
	if err := have.Check(v); err != nil {
		return nil, err
	}
	if reads := have.ReadsPerNode(v); reads > 0 {
		for i, n := range nodes {
			nodes[i] = rationedNode{n, make(chan struct{}, reads)}
		}
	}
	return nodes, nil
}

// checkReshapeLimits counts the nodes of both shapes, which are open together.
func checkReshapeLimits(now, next *config.Config) error {
	return limits.Read().Check(volumeNeeds(now, len(now.Nodes)+len(except(next.Nodes, now.Nodes))))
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
