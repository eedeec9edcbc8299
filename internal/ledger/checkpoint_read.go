package ledger

import (
	"errors"
	"fmt"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// readCheckpoint returns a function that yields the entries a frame at a time,
// and then nothing.
func (l *Ledger) readCheckpoint(c checkpoint) (func() ([]index.Entry, error), error) {
	var frames []format.Frame // newest first
	for f := c.last; !f.IsZero(); {
		frames = append(frames, f)
		link := make([]byte, format.FrameSize)
		if err := l.store.ReadAt(f, link, 0); err != nil {
			return nil, fmt.Errorf("the checkpoint: %w", err)
		}
		previous := format.ReadFrame(wire.NewReader(link))
		if previous.Compare(f) >= 0 {
			return nil, fmt.Errorf("the checkpoint: %w", wire.ErrMalformed)
		}
		f = previous
	}
	var sum tally
	return func() (entries []index.Entry, err error) {
		for len(entries) == 0 && len(frames) > 0 {
			payload, err := l.store.ReadFrame(frames[len(frames)-1])
			if err == nil {
				_, entries, err = parseCheckpointFrame(payload)
			}
			if err != nil {
				return nil, fmt.Errorf("the checkpoint: %w", err)
			}
			frames = frames[:len(frames)-1]
		}
		for _, e := range entries {
			sum.count(e.Key, e.Value, +1)
		}
		if len(frames) == 0 && sum.all != c.digest {
			return nil, errors.New("the checkpoint does not match the digest in its commit")
		}
		return entries, nil
	}, nil
}
