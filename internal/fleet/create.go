package fleet

import (
	"fmt"

	"github.com/lrcfs/lrcfs/internal/format"
)

// Create makes every node a member of a new volume. It refuses, before it
// changes anything, if one of them holds a volume already.
func (f *Fleet) Create(volume format.VolumeID, r format.Roster) error {
	if err := f.Vacant(); err != nil {
		return err
	}
	f.recording.Lock()
	defer f.recording.Unlock()
	f.mu.Lock()
	f.view.Volume = volume
	err := f.enact(r)
	f.mu.Unlock()
	if err != nil {
		return err
	}
	for i, id := range r.Members() {
		if err := f.install(f.locations[i], id, 0); err != nil {
			return err
		}
	}
	return nil
}

// Vacant returns nil if a volume can be made on the nodes.
func (f *Fleet) Vacant() error {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, loc := range f.locations {
		if err := loc.vacant(); err != nil {
			return err
		}
	}
	return nil
}

func (loc *location) vacant() error {
	switch found := loc.Probe; {
	case found.Err != nil:
		return fmt.Errorf("%q: %w", loc.Name, found.Err)
	case found.Identity != nil || found.Garbled || len(loc.Files) > 0:
		return fmt.Errorf("%q already holds a node of a volume, which is never overwritten; use an empty directory", loc.Name)
	}
	return nil
}
