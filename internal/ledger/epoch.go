package ledger

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// maxHiatuses is how many epochs back a second history can be noticed.
const maxHiatuses = 1024

func hiatusRecord(h format.Hiatus) (key string, value []byte) {
	const keySize = len(hiatusPrefix) + 8
	b := h.Append([]byte(hiatusPrefix))
	return string(b[:keySize]), b[keySize:]
}

// hiatuses returns those that the last commit records, oldest first.
func (l *Ledger) hiatuses() (all []format.Hiatus, err error) {
	err = index.Each(l.index, hiatusPrefix, func(key string, value []byte) error {
		r := wire.NewReader(append([]byte(key[len(hiatusPrefix):]), value...))
		all = append(all, format.ReadHiatus(r))
		return r.Done()
	})
	return all, err
}

// recordEpoch adds what the first commit of an epoch records: the hiatus before
// it, and the size of each node's disk, for a mount that finds the disk away.
func (b *batch) recordEpoch(h format.Hiatus) error {
	if h.Epoch == 0 {
		return nil
	}
	l := b.ledger
	earlier, err := l.hiatuses()
	if err != nil {
		return err
	}
	dropped := max(len(earlier)+1-maxHiatuses, 0)
	if l.chosen && !l.established { // the other histories in them are given up
		dropped = len(earlier)
	}
	for _, old := range earlier[:dropped] {
		key, _ := hiatusRecord(old)
		if err := b.set(key, nil); err != nil {
			return err
		}
	}
	l.fleet.Spare(append(earlier[dropped:], h))
	return errors.Join(b.set(hiatusRecord(h)), b.set(disksKey, encodeCapacities(l.fleet.Capacities())))
}

// encodeCapacities returns nil if there are none.
func encodeCapacities(all map[format.NodeID]fleet.Capacity) (b []byte) {
	for _, id := range slices.Sorted(maps.Keys(all)) {
		b = binary.BigEndian.AppendUint16(b, uint16(id))
		b = binary.BigEndian.AppendUint64(b, uint64(all[id].Total))
		b = binary.BigEndian.AppendUint64(b, uint64(all[id].Room))
	}
	return b
}

func (l *Ledger) recallCapacities() error {
	value, err := l.index.Get(disksKey)
	if err != nil {
		return err
	}
	all, r := map[format.NodeID]fleet.Capacity{}, wire.NewReader(value)
	for r.Len() > 0 && r.Err() == nil {
		id := format.NodeID(r.U16())
		all[id] = fleet.Capacity{Total: int64(r.U64()), Room: int64(r.U64())}
	}
	if err := r.Done(); err != nil {
		return fmt.Errorf("the sizes of the disks: %w", err)
	}
	l.fleet.RecallCapacities(all)
	return nil
}
