package stripe

import (
	"bytes"
	"errors"
	"slices"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/lrc"
)

const (
	scanWindow = 1 << 20
	scanSector = 4096
	// maxBadSectors bounds the wait for a disk that fails every read slowly.
	maxBadSectors = 16
)

func (s *Store) journals() []format.SegmentID {
	return slices.DeleteFunc(s.fleet.StoredOf(format.KindJournal), func(id format.SegmentID) bool { return s.fleet.SchemeOf(id) == nil })
}

type scanned struct {
	commits   []format.Header // oldest first
	withdrawn []format.Frame
	forgers   []*fleet.Connection
	failed    lrc.Set // they may hold a later commit, in bytes that could not be read
}

// scan searches every node's copy of a journal segment for commits.
func (s *Store) scan(id format.SegmentID, from uint32) (found scanned) {
	scheme := s.fleet.SchemeOf(id)
	conns, g := s.fleet.Connections(scheme), scheme.Geometry(id.Kind)
	searches := make([]search, len(conns))
	asked := conns.Alive()
	conns.Each(asked, func(i int, conn *fleet.Connection) error {
		searches[i] = search{store: s, conn: conn, id: id, geometry: g}
		searches[i].run(int64(from))
		return nil
	})
	for _, c := range searches {
		for _, h := range c.headers {
			if h.IsCommit() {
				found.commits = append(found.commits, h)
			} else {
				found.withdrawn = append(found.withdrawn, h.Previous)
			}
		}
	}
	slices.SortFunc(found.commits, func(a, b format.Header) int { return a.Frame.Compare(b.Frame) })
	found.commits = slices.Compact(found.commits)
	var end int64
	if n := len(found.commits); n > 0 {
		end = g.End(found.commits[n-1].Frame)
	}
	for _, i := range asked.Nodes() {
		switch c := searches[i]; {
		case c.forged:
			found.forgers = append(found.forgers, conns[i])
		case c.unreadTo > end:
			found.failed = found.failed.With(i)
		}
	}
	return found
}

// A search looks for commits and withdrawals in one node's copy of a journal.
type search struct {
	store    *Store
	conn     *fleet.Connection
	id       format.SegmentID
	geometry format.Geometry

	headers    []format.Header
	forged     bool  // it met a header that the keys do not vouch for
	unreadTo   int64 // the end of the last bytes that could not be read
	badSectors int
}

// run searches for headers, since one bad header must not hide all after it. It
// does not search within a frame, where a file's bytes may look like one.
func (c *search) run(from int64) {
	if c.conn.Unknown(c.id) {
		c.unreadTo = format.MaxSegmentSize
	}
	size := min(c.conn.Size(c.id), format.MaxSegmentSize)
	for from < size && !c.forged {
		window, ok := c.read(from, min(size-from, int64(scanWindow+c.geometry.Header)))
		if !ok {
			c.unreadTo = format.MaxSegmentSize
			return
		}
		from += int64(max(c.parse(window, from), scanWindow))
	}
}

// read leaves zeros for the sectors that fail, and reports false if the node does.
func (c *search) read(from, size int64) (window []byte, ok bool) {
	window = make([]byte, size)
	_, err := c.conn.ReadAt(c.id, window, from)
	if err == nil || errors.Is(err, fleet.ErrLacks) {
		return window, true
	}
	window = make([]byte, size) // a read that hangs may still fill the first
	for at := from; at < from+size; {
		end := min(at-at%scanSector+scanSector, from+size)
		_, err := c.conn.ReadAt(c.id, window[at-from:end-from], at)
		if err != nil && !errors.Is(err, fleet.ErrLacks) {
			c.unreadTo = max(c.unreadTo, end)
			c.badSectors++
		}
		if c.badSectors > maxBadSectors || errors.Is(err, node.ErrTimeout) {
			return nil, false
		}
		at = end
	}
	return window, true
}

// parse takes in the headers that start in a window, and returns how far it got.
func (c *search) parse(window []byte, from int64) (at int) {
	for at < min(len(window), scanWindow) {
		skip := bytes.Index(window[at:], []byte(format.FrameMagic))
		if skip < 0 || at+skip >= scanWindow {
			break
		}
		at += skip
		h, err := format.ParseHeader(window[at:], c.id, uint32(from)+uint32(at), c.geometry)
		switch {
		case err != nil:
			at++
			continue
		case !c.store.Signed(h):
			c.forged = true
			return at
		case h.IsCommit() || h.Withdraws():
			c.headers = append(c.headers, h)
			c.store.noteSalt(h)
		}
		at += c.geometry.ShareSize(h.Frame)
	}
	return at
}
