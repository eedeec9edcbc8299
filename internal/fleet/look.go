package fleet

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// A sighting is what one look at a place found.
type sighting struct {
	err      error // it could not be examined
	info     node.Info
	written  int64 // the place's written bytes when info was taken
	identity *format.Identity
	garbled  bool             // it has an identity file that cannot be read or parsed
	owner    *format.VolumeID // what its segments say, if no identity does
	files    map[format.SegmentID]int64
	unknown  map[format.SegmentID]error // those of the files that could not be examined
}

// look examines a place within the deadline. It lists the files if asked to, or
// if there is no identity.
func (f *Fleet) look(p *place, list bool) sighting {
	found := new(sighting)
	if err := p.call(f.timeout, func() error {
		*found = p.look(list)
		return nil
	}); err != nil {
		return sighting{err: err}
	}
	return *found
}

func (p *place) look(list bool) (s sighting) {
	s.written = p.traffic.written.Load()
	if s.info, s.err = p.node.Probe(); s.err != nil {
		return s
	}
	if !s.info.Exists {
		s.files = map[format.SegmentID]int64{}
		return s
	}
	err := s.readIdentity(p.node)
	if badSector(err) {
		err = s.readIdentity(p.node) // a passing fault must not cost the node its identity
	}
	switch {
	case badSector(err):
		// If the segments can be read, it is that one file that has failed.
		s.garbled = true
		if s.list(p.node) != nil || s.owner == nil {
			s.err = err
		}
	case err != nil:
		s.err = err
	case list || s.identity == nil:
		s.err = s.list(p.node)
	}
	return s
}

// badSector reports whether a disk answered that it cannot give some bytes.
func badSector(err error) bool {
	corrupt := errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG) || errors.Is(err, syscall.EUCLEAN)
	return corrupt && !unreachable(err)
}

func (s *sighting) readIdentity(n node.Node) error {
	b, err := n.Get(format.IdentityName, format.MaxIdentitySize)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil && !errors.Is(err, node.ErrTooLarge):
		return err
	}
	s.identity, err = format.ParseIdentity(b)
	if _, later := errors.AsType[*format.VersionError](err); later {
		return err
	}
	s.garbled = err != nil
	return nil
}

func (s *sighting) list(n node.Node) error {
	files, err := n.List()
	if err != nil {
		return err
	}
	s.files, s.unknown = make(map[format.SegmentID]int64, len(files)), map[format.SegmentID]error{}
	var unread error
	for _, file := range files {
		id, ok := format.ParseSegmentName(file.Name)
		if !ok {
			continue
		}
		s.files[id] = file.Size
		if file.Err != nil {
			s.unknown[id] = file.Err
		}
		if s.identity == nil && s.owner == nil {
			if err := s.readOwner(n, file.Name); err != nil {
				unread = err // the next file may do
			}
		}
	}
	if s.owner == nil && unread != nil {
		return fmt.Errorf("it has no identity, and its segments may be another volume's: %w", unread)
	}
	return nil
}

func (s *sighting) readOwner(n node.Node, name string) error {
	prefix := make([]byte, format.SegmentPrefixSize)
	read, err := n.ReadAt(name, prefix, 0)
	if volume, ok := format.SegmentVolume(prefix[:read]); ok {
		s.owner = &volume
	}
	if errors.Is(err, io.EOF) || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
