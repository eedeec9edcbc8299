package fleet

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// findings are the result of a probe, with the listing if one was made.
type findings struct {
	membership.ProbeResult
	files  []segmentFile
	listed bool // files has them all
	many   bool // there were too many to list
}

// A segmentFile is an entry of a listing.
type segmentFile struct {
	id   format.SegmentID
	size int64
	err  error
}

func appendSegments(to []segmentFile, files []node.File) []segmentFile {
	for _, file := range files {
		if id, ok := format.ParseSegmentName(file.Name); ok {
			to = append(to, segmentFile{id, file.Size, file.Err})
		}
	}
	return to
}

// examine probes a node. It lists the files if asked to, or if there is no identity,
// unless there are more than atMost.
func examine(n node.Node, list bool, atMost int) (s findings) {
	s.Info, s.Err = n.Probe()
	if s.Err != nil || !s.Info.Exists {
		s.listed = s.Err == nil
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
		if s.list(n, atMost) != nil || s.Owner == nil {
			s.Err = err
		}
	case err != nil:
		s.Err = err
	case list || s.Identity == nil:
		s.Err = s.list(n, atMost)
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

func (s *findings) list(n node.Node, atMost int) (err error) {
	s.files, err = listSegments(n, node.Scope{AtMost: atMost}, math.MaxInt)
	s.listed, s.many = err == nil, errors.Is(err, node.ErrTooMany)
	candidates := s.files
	if s.many {
		if s.Info, err = n.Probe(); err == nil && s.Identity == nil { // only now does it have a version
			candidates, err = listSegments(n, node.Scope{}, node.FewFiles)
		}
	}
	if err != nil || s.Identity != nil {
		return err
	}
	return s.findOwner(n, candidates)
}

var errEnough = errors.New("enough has been listed")

// listSegments stops once it has found enough. After an error it returns none.
func listSegments(n node.Node, scope node.Scope, enough int) (all []segmentFile, err error) {
	err = n.Scan(scope, func(files []node.File) error {
		if all = appendSegments(all, files); len(all) >= enough {
			return errEnough
		}
		return nil
	})
	if err != nil && !errors.Is(err, errEnough) {
		return nil, err
	}
	return all, nil
}

func (s *findings) findOwner(n node.Node, files []segmentFile) (unread error) {
	for _, file := range files {
		if err := s.readOwner(n, file.id.String()); err != nil { // the next file may do
			unread = fmt.Errorf("it has no identity, and its segments may be another volume's: %w", err)
		}
		if s.Owner != nil {
			return nil
		}
	}
	return unread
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
