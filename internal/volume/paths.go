package volume

import (
	"fmt"
	"path"
	"slices"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// pathsBatch is how many entries Paths reads before it lets writers in.
const pathsBatch = 16 << 10

// place is where a name is.
type place struct {
	dir  Ino
	name string
}

// Paths returns every path that leads to one of the given files of a snapshot
// or of the live tree, sorted and relative to the mount point. A file that has
// no name adds nothing. Files do not record their names, so this reads every
// directory.
func (v *Volume) Paths(snap ledger.SnapshotID, objects []uint64) ([]string, error) {
	if len(objects) == 0 {
		return nil, nil
	}
	wanted := map[Ino]bool{}
	for _, object := range objects {
		wanted[Ino(object)] = true
	}
	var files []place
	dirs := map[Ino]place{}
	err := v.eachEntry(snap, func(dir Ino, e entry) {
		if e.kind == syscall.S_IFDIR {
			dirs[e.ino] = place{dir, e.name}
		}
		if wanted[e.ino] {
			files = append(files, place{dir, e.name})
		}
	})
	if err != nil {
		return nil, fmt.Errorf("find the names of files: %w", err)
	}
	top := v.treePath(snap)
	paths := make([]string, len(files))
	for i, p := range files {
		paths[i] = path.Join(top, p.path(dirs))
	}
	slices.Sort(paths)
	return slices.Compact(paths), nil
}

// eachEntry visits the entries of all directories.
func (v *Volume) eachEntry(snap ledger.SnapshotID, visit func(dir Ino, e entry)) error {
	for next := listingPrefix; next != ""; {
		from, left := next, pathsBatch
		next = ""
		err := v.ledger.View(snap, func(r *ledger.Reader) error {
			return scan(r, listingPrefix, from, func(key string, value []byte) (bool, error) {
				left--
				if left < 0 {
					next = key
					return false, nil
				}
				dir, e, err := decodeListing(key, value)
				if err == nil {
					visit(dir, e)
				}
				return true, err
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// path spells p out from the root. A directory that was moved during the
// search can break the chain or close it, and then shows as "?".
func (p place) path(dirs map[Ino]place) string {
	names := []string{p.name}
	for p.dir != Root {
		var found bool
		p, found = dirs[p.dir]
		if !found || len(names) > len(dirs) {
			names = append(names, "?")
			break
		}
		names = append(names, p.name)
	}
	slices.Reverse(names)
	return path.Join(names...)
}

// treePath returns where the root of snap appears in the mount.
func (v *Volume) treePath(snap ledger.SnapshotID) string {
	if snap == ledger.Live {
		return ""
	}
	for _, s := range v.ledger.Snapshots() {
		if s.ID == snap {
			return path.Join(SnapshotsName, s.Name)
		}
	}
	return path.Join(SnapshotsName, "?")
}
