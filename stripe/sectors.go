package stripe

import (
	"errors"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// maxFailedReads bounds the retries of one share. A bad sector under the
// smallest blocks takes about 20.
const maxFailedReads = 32

// mediaError reports whether a read failed on a node that is still there.
func mediaError(err error) bool {
	return err != nil && !errors.Is(err, fleet.ErrLacks) && !errors.Is(err, node.ErrTimeout) && !errors.Is(err, node.ErrOffline)
}

// A rereader fills a buffer in small reads after one large read has failed, and
// leaves zeros for those that fail again.
type rereader struct {
	conn   *fleet.Connection
	id     format.SegmentID
	buf    []byte
	offset int64 // of buf in the file

	size     int // of buf, or less if the file ends within it
	failures int
	err      error
}

func (r *rereader) read(from, n int) {
	nodeAnswers := r.err == nil || mediaError(r.err)
	if !nodeAnswers || r.failures >= maxFailedReads || from >= r.size {
		return
	}
	part := r.buf[from : from+n]
	got, err := r.conn.ReadAt(r.id, part, r.offset+int64(from))
	switch {
	case errors.Is(err, fleet.ErrLacks):
		r.size = from + got
	case mediaError(err):
		clear(part)
		r.failures, r.err = r.failures+1, err
	case err != nil:
		r.err = err
	}
}

// readShare reads one node's share of a frame. After a media error it returns
// the blocks and CRCs that still read, together with the error.
func readShare(conn *fleet.Connection, buf *format.FrameBuffer, position int) (int, error) {
	f, share := buf.Frame, buf.Share(position)
	n, err := conn.ReadAt(f.Segment, share, int64(f.Offset))
	if !mediaError(err) {
		return n, err
	}
	clear(share)
	r := rereader{conn: conn, id: f.Segment, buf: share, offset: int64(f.Offset), size: len(share)}
	r.read(0, buf.Header)
	stripes := int(f.Stripes)
	for run := buf.Header; run < len(share); run += buf.RunSize(f) {
		for stripe := range stripes {
			r.read(run+stripe*buf.Block, buf.Block)
		}
		r.read(run+stripes*buf.Block, stripes*format.CRCSize)
	}
	if r.err == nil && r.size < len(share) {
		r.err = fleet.ErrLacks
	}
	return r.size, r.err
}
