package piece

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcfs/lrcfs/internal/format"
)

// A Source is a piece, and what to call it in errors.
type Source struct {
	Name string
	io.Reader
}

var (
	errEmpty    = errors.New("is empty; the command that was to write it has failed")
	errNotPiece = errors.New("is not a piece; lrcfs piece makes one")
	errCutShort = errors.New("is cut short")
)

func damaged(how string) error { return errors.New("is damaged: " + how) }

// A reader checks a piece as it goes through it, a frame at a time.
type reader struct {
	head
	name   string
	recipe *recipe

	in     *bufio.Reader
	sum    *xxhash.Digest
	buf    []byte
	left   []segment // the first is being read
	offset int64

	// The frame at hand, until the next call of advance. It is zero at the end.
	header format.Header
	rows   []int
	runs   []format.Run
	// stopped lists the segments of which the helper could not read the rest.
	stopped []format.SegmentID
}

// newReader reads as far as the end of the head.
func newReader(s Source) (*reader, error) {
	r := &reader{name: fmt.Sprintf("%q", s.Name), in: bufio.NewReader(s), sum: xxhash.New()}
	if err := r.readHead(); err != nil {
		return nil, r.blame(err)
	}
	r.name += fmt.Sprintf(" (from node %d)", r.helper.Node)
	r.left, r.offset = r.segments, int64(r.recipe.FirstFrame())
	return r, nil
}

func (r *reader) blame(err error) error { return fmt.Errorf("%s %w", r.name, err) }

// take reads the next n bytes into r.buf. That grows only as bytes arrive, so a
// length that lies costs no memory.
func (r *reader) take(n int) error {
	buf := bytes.NewBuffer(r.buf[:0])
	_, err := io.CopyN(buf, r.in, int64(n))
	r.buf = buf.Bytes()
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errCutShort
	case err != nil:
		return fmt.Errorf("cannot be read: %w", err)
	}
	_, _ = r.sum.Write(r.buf) // it cannot fail
	return nil
}

func (r *reader) checkSum() error {
	want := r.sum.Sum(nil)
	if err := r.take(sumSize); err != nil {
		return err
	}
	if !bytes.Equal(r.buf, want) {
		return damaged("it fails its checksum")
	}
	return nil
}

func (r *reader) readHead() error {
	err := r.take(prefixSize)
	switch n := min(len(r.buf), len(magic)); {
	case string(r.buf[:n]) != magic[:n]:
		return errNotPiece
	case n == 0 && errors.Is(err, errCutShort):
		return errEmpty
	case err != nil:
		return err
	}
	stated, size := binary.BigEndian.Uint16(r.buf[len(magic):]), binary.BigEndian.Uint32(r.buf[len(magic)+2:])
	if size > maxHeadSize {
		return damaged("its head is too long")
	}
	if err := r.take(int(size)); err != nil {
		return err
	}
	body := bytes.Clone(r.buf)
	if err := r.checkSum(); err != nil {
		return err
	}
	if stated != version {
		return fmt.Errorf("cannot be used: %w", &format.VersionError{Version: int(stated)})
	}
	r.head, err = parseHead(body)
	if err == nil {
		r.recipe, err = newRecipe(r.helper, r.target)
	}
	if _, later := errors.AsType[*format.VersionError](err); later {
		return fmt.Errorf("cannot be used: %w", err)
	}
	if err != nil {
		return damaged(err.Error())
	}
	if r.recipe.needs(r.helper.Node) != (len(r.segments) > 0) {
		return damaged("its list of segments does not suit its part in the repair")
	}
	return nil
}

func (r *reader) ended() bool { return r.header.Frame.IsZero() }

// advance moves to the next frame, or else checks the end of the piece.
func (r *reader) advance() error {
	r.header, r.runs = format.Header{}, nil
	for len(r.left) > 0 {
		if err := r.take(1); err != nil {
			return err
		}
		switch r.buf[0] {
		case markFrame:
			return r.readFrame(r.left[0])
		case markDamaged:
			r.stopped = append(r.stopped, r.left[0].id)
		case markEnd:
		default:
			return damaged("it has a record of no known kind")
		}
		r.left, r.offset = r.left[1:], int64(r.recipe.FirstFrame())
	}
	if err := r.checkSum(); err != nil {
		return err
	}
	err := r.take(1)
	switch {
	case err == nil:
		return damaged("it goes on after its end")
	case errors.Is(err, errCutShort):
		return nil
	}
	return err
}

func (r *reader) readFrame(s segment) error {
	g := r.recipe.Geometry(s.id.Kind)
	if err := r.take(g.Header); err != nil {
		return err
	}
	header, err := format.ParseHeader(r.buf, s.id, uint32(r.offset), g)
	if err != nil || g.End(header.Frame) > s.size {
		return damaged(fmt.Sprintf("the frame header of %s at %d is wrong", s.id, r.offset))
	}
	f := header.Frame
	r.rows = r.recipe.rowsFrom(r.helper.Node, f)
	if err := r.take(len(r.rows) * g.RunSize(f)); err != nil {
		return err
	}
	runs := g.Runs(f, r.rows, r.buf)
	if !sound(runs, f) {
		return damaged(fmt.Sprintf("a block of %s fails its checksum", f))
	}
	r.header, r.runs, r.offset = header, runs, g.End(f)
	return nil
}
