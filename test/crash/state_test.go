package crash

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// A state is all that a ledger holds. Keys start with "k" and objects with "o",
// and a snapshot's entries have its name and a slash before that. It is never
// changed once it is shared.
type state map[string]string

func objectKey(object uint64) string { return fmt.Sprint("o", object) }

func (s state) with(key, value string) state {
	next := maps.Clone(s)
	next[key] = value
	if value == "" {
		delete(next, key)
	}
	return next
}

func (s state) written(object uint64, off int, data []byte) state {
	old := s[objectKey(object)]
	content := make([]byte, max(len(old), off+len(data)))
	copy(content, old)
	copy(content[off:], data)
	return s.with(objectKey(object), string(content))
}

func (s state) withSnapshot(name string) state {
	next := s.with(name+"/", "snapshot")
	for key, value := range s {
		if !strings.Contains(key, "/") {
			next[name+"/"+key] = value
		}
	}
	return next
}

func (s state) withoutSnapshot(name string) state {
	next := maps.Clone(s)
	maps.DeleteFunc(next, func(key, _ string) bool { return strings.HasPrefix(key, name+"/") })
	return next
}

func (s state) String() string {
	var b strings.Builder
	for _, key := range slices.Sorted(maps.Keys(s)) {
		if value := s[key]; len(value) > 16 {
			fmt.Fprintf(&b, "%s=%d:%04x ", key, len(value), uint16(xxhash.Sum64String(value)))
		} else {
			fmt.Fprintf(&b, "%s=%q ", key, value)
		}
	}
	return b.String()
}

// readState reads every key and every byte, of the snapshots too.
func readState(l *ledger.Ledger) (state, error) {
	s := state{}
	for _, snapshot := range l.Snapshots() {
		s[snapshot.Name+"/"] = "snapshot"
		if err := s.read(l, snapshot.ID, snapshot.Name+"/"); err != nil {
			return nil, err
		}
	}
	return s, s.read(l, ledger.Live, "")
}

func (s state) read(l *ledger.Ledger, snapshot ledger.SnapshotID, prefix string) error {
	sizes := map[uint64]int64{}
	err := l.View(snapshot, func(r *ledger.Reader) error {
		return r.Scan("", "a", func(key string, value []byte) bool {
			s[prefix+key] = string(value)
			if object, err := strconv.ParseUint(key[1:], 10, 64); err == nil && key[0] == 'o' {
				sizes[object], _ = strconv.ParseInt(string(value), 10, 64) // a wrong size gives a wrong state
			}
			return true
		})
	})
	if err != nil {
		return err
	}
	for object, size := range sizes {
		content := make([]byte, size)
		if _, err := l.Read(snapshot, object, 0, content, func(*ledger.Reader) (int64, error) { return size, nil }); err != nil {
			return err
		}
		s[prefix+objectKey(object)] = string(content)
	}
	return nil
}
