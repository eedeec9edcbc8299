// Package entropy watches a source of random bytes for the one fault that can be
// told from the bytes alone and is common: that it repeats.
package entropy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"
)

// ErrRepeats reports a source that gave the same run of bytes twice.
var ErrRepeats = errors.New("it repeats itself, so it is not random")

const (
	markSize   = 16 // no true source gives so many bytes twice
	sampleSize = 1024
)

// A Source fills each read wholly, and fails for good once its bytes repeat. It is
// safe for concurrent use.
//
// It keeps a mark, which is some of the bytes, and looks for it in all that follow.
// The mark is replaced each time that their count has doubled, so a cycle of any
// length is found within a few rounds.
type Source struct {
	mu       sync.Mutex
	from     io.Reader
	repeated bool

	mark     []byte
	recent   []byte // the last bytes read, since a mark may lie across two reads
	count    int64
	markedAt int64
}

// Watch returns a Source that draws from r.
func Watch(r io.Reader) *Source {
	if s, ok := r.(*Source); ok {
		return s
	}
	return &Source{from: r}
}

// Try reads a sample, which shows a source that is constant or has a short cycle.
func (s *Source) Try() error {
	_, err := s.Read(make([]byte, sampleSize))
	return err
}

func (s *Source) Read(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.repeated {
		if _, err := io.ReadFull(s.from, p); err != nil {
			return 0, fmt.Errorf("reading the entropy source: %w", err)
		}
		s.search(p)
	}
	if s.repeated {
		return 0, fmt.Errorf("the entropy source: %w", ErrRepeats)
	}
	return len(p), nil
}

func (s *Source) search(p []byte) {
	for len(p) > 0 && !s.repeated {
		due := max(2*s.markedAt, markSize)
		n := min(int64(len(p)), due-s.count)
		s.recent = append(s.recent, p[:n]...)
		s.count, p = s.count+n, p[n:]
		s.repeated = s.mark != nil && bytes.Contains(s.recent[1:], s.mark)
		s.recent = append(s.recent[:0], s.recent[max(len(s.recent)-markSize, 0):]...)
		if s.count == due {
			s.mark, s.markedAt = bytes.Clone(s.recent), due
		}
	}
}
