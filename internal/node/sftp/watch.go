package sftp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
)

// The packets that a watch tells apart, and the start that they share: the length,
// the type, the request's ID, and in some a count.
const (
	typeInit, typeVersion, typeData, typeName = 1, 2, 103, 104

	typeAt, idAt, countAt, headSize = 4, 5, 9, 13
)

// A watch gives a link its deadline, which the library has none of. The oldest request
// must be answered in time, counting from when it became the oldest. So a queue on a slow
// link may take as long as it needs, and no request can be kept waiting for ever.
type watch struct {
	timeout time.Duration
	fail    func(error)
	// names and listed count the entries and bytes of all listings.
	names, listed atomic.Int64

	mu      sync.Mutex
	waiting []uint32
	timer   *clock.Timer // nil while none is waiting
}

func newWatch(timeout time.Duration, fail func(error)) *watch {
	return &watch{timeout: timeout, fail: fail}
}

func (w *watch) sent(head []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.waiting = append(w.waiting, idOf(head))
	if w.timer == nil {
		w.timer = clock.AfterFunc(w.timeout, func() {
			w.fail(fmt.Errorf("the server did not answer within node_timeout (%s)", w.timeout))
		})
	}
}

func (w *watch) answered(head []byte) {
	count := int64(binary.BigEndian.Uint32(head[countAt:]))
	switch kind := head[typeAt]; {
	case (kind == typeData || kind == typeName) && count == 0: // the library would ask again without end
		w.fail(errors.New("the server sends answers with nothing in them"))
	case kind == typeName:
		w.names.Add(count)
		w.listed.Add(int64(binary.BigEndian.Uint32(head)))
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	i := slices.Index(w.waiting, idOf(head))
	if i < 0 || w.timer == nil {
		return
	}
	w.waiting = slices.Delete(w.waiting, i, i+1)
	if len(w.waiting) == 0 {
		w.timer.Stop()
		w.timer = nil
	} else if i == 0 {
		w.timer.Reset(w.timeout)
	}
}

// idOf gives the greetings, which have none, an ID that the library does not use.
func idOf(head []byte) uint32 {
	if head[typeAt] == typeInit || head[typeAt] == typeVersion {
		return 0
	}
	return binary.BigEndian.Uint32(head[idAt:])
}

func (w *watch) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		w.timer.Stop()
	}
}

func (w *watch) requests(to io.WriteCloser) io.WriteCloser {
	return &requests{to, splitter{begun: w.sent, ended: func([]byte) {}}}
}

func (w *watch) replies(from io.Reader) io.Reader {
	return &replies{from, splitter{begun: func([]byte) {}, ended: w.answered}}
}

type requests struct {
	io.WriteCloser
	splitter
}

func (r *requests) Write(p []byte) (int, error) {
	r.take(p) // first, since the write itself may hang
	return r.WriteCloser.Write(p)
}

type replies struct {
	io.Reader
	splitter
}

func (r *replies) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.take(p[:n])
	return n, err
}

// A splitter finds the packets in a stream, and tells of each when its head and its end have passed.
type splitter struct {
	begun, ended func(head []byte)
	head         [headSize]byte
	at           int64 // within the packet
}

func (s *splitter) take(p []byte) {
	for len(p) > 0 {
		size := int64(typeAt) // until the length is known
		if s.at >= typeAt {
			size += max(int64(binary.BigEndian.Uint32(s.head[:])), 1)
		}
		n, headEnd := min(int64(len(p)), size-s.at), min(size, headSize)
		if s.at < headEnd {
			copy(s.head[s.at:], p[:n])
		}
		if size > typeAt && s.at < headEnd && s.at+n >= headEnd {
			s.begun(s.head[:])
		}
		s.at, p = s.at+n, p[n:]
		if size > typeAt && s.at == size {
			s.ended(s.head[:])
			s.head, s.at = [headSize]byte{}, 0
		}
	}
}
