// Package decoder reads a volume of format 1 or 2 by the pages docs/format.md,
// format-files.md and codes.md alone, to show that they are enough and that they
// are true. It must import nothing else of this module. It checks every checksum,
// MAC, tag and digest on its way, and handles only a whole zigzag volume of one
// generation after an unmount.
package decoder

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
)

// ErrPassphrase means that the nodes gave their secret, but the data key would not unwrap.
var ErrPassphrase = errors.New("the passphrase is wrong or missing")

// A Node is the files of one node, by name.
type Node map[string][]byte

// Load reads nodes that are directories.
func Load(dirs []string) ([]Node, error) {
	var nodes []Node
	for _, dir := range dirs {
		entries, err := os.ReadDir(dir)
		if err != nil {
			return nil, err
		}
		node := Node{}
		for _, entry := range entries {
			if node[entry.Name()], err = os.ReadFile(filepath.Join(dir, entry.Name())); err != nil {
				return nil, err
			}
		}
		nodes = append(nodes, node)
	}
	return nodes, nil
}

// A Volume is a set of nodes whose keys and map have been decoded. It is not safe for concurrent use.
type Volume struct {
	roster
	Keys Keys

	id       []byte
	nodes    map[int]Node // by ID
	code     code
	live     records
	payloads map[frame][]byte
}

// Open takes all the nodes of a volume, in any order. The passphrase is empty if there is none.
func Open(nodes []Node, passphrase string) (_ *Volume, err error) {
	defer catch(&err)
	v := &Volume{nodes: map[int]Node{}, payloads: map[frame][]byte{}}
	for i, node := range nodes {
		id := parseIdentity(node["lrcfs-node"])
		check(i == 0 || bytes.Equal(id.volume, v.id) && bytes.Equal(id.signed, v.signed), "the identities differ")
		v.id, v.roster, v.nodes[id.node] = id.volume, id.roster, node
	}
	v.code = newCode(v.generation)

	first := v.stripes(v.keyFrame(0))[0]
	v.Keys = v.Derive(slices.Concat(v.symbols(first.Rows)[:v.code.random], first.Data), passphrase)
	check(bytes.Equal(v.mac, hash(v.Keys.Header, 'r', v.id, v.signed)[:macSize]), "the roster's MAC")
	if v.Keys.Payload == nil {
		return nil, ErrPassphrase
	}
	v.checkKeySegments(first)
	v.live = v.replay()
	return v, nil
}
