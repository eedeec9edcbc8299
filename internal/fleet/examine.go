package fleet

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// findings are the result of a probe, with the listing if one was made.
type findings struct {
	membership.ProbeResult
	catalog.Listing
}

// examine probes a node. It lists the files if asked to, or if there is no identity.
func examine(n node.Node, list bool) (s findings) {
	s.Info, s.Err = n.Probe()
	if s.Err != nil || !s.Info.Exists {
		return s
	}
	err := s.readIdentity(n)
	if badSector(err) {
		err = s.readIdentity(n) // a passing fault must not cost the node its identity
	}
	switch {
	case badSector(err):
		// If the segments can be read, it is that one file that has failed.
		s.Garbled = true
		if s.list(n) != nil || s.Owner == nil {
			s.Err = err
		}
	case err != nil:
		s.Err = err
	case list || s.Identity == nil:
		s.Err = s.list(n)
	}
	if errors.Is(s.Err, node.ErrTimeout) { // so nothing that it showed before counts
		return findings{ProbeResult: membership.ProbeResult{Err: s.Err}}
	}
	return s
}

// badSector reports whether a disk answered that it cannot give some bytes.
func badSector(err error) bool {
	corrupt := errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG) || errors.Is(err, syscall.EUCLEAN)
	return corrupt && !node.Unreachable(err)
}

func (s *findings) readIdentity(n node.Node) error {
	b, err := n.Get(format.IdentityName, format.MaxIdentitySize)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil && !errors.Is(err, node.ErrTooLarge):
		return err
	}
	s.Identity, err = format.ParseIdentity(b)
	if _, later := errors.AsType[*format.VersionError](err); later {
		return err
	}
	s.Garbled = err != nil
	return nil
}

func (s *findings) list(n node.Node) error {
	files, err := n.List()
	if err != nil {
		return err
	}
	s.Files, s.Unknown = make(map[format.SegmentID]int64, len(files)), map[format.SegmentID]error{}
	var unread error
	for _, file := range files {
		id, ok := format.ParseSegmentName(file.Name)
		if !ok {
			continue
		}
		s.Files[id] = file.Size
		if file.Err != nil {
			s.Unknown[id] = file.Err
		}
		if s.Identity == nil && s.Owner == nil {
			if err := s.readOwner(n, file.Name); err != nil {
				unread = err // the next file may do
			}
		}
	}
	if s.Owner == nil && unread != nil {
		return fmt.Errorf("it has no identity, and its segments may be another volume's: %w", unread)
	}
	return nil
}

func (s *findings) readOwner(n node.Node, name string) error {
	prefix := make([]byte, format.SegmentPrefixSize)
	read, err := n.ReadAt(name, prefix, 0)
	if volume, ok := format.SegmentVolume(prefix[:read]); ok {
		s.Owner = &volume
	}
	if errors.Is(err, io.EOF) || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
