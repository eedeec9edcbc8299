package config

import (
	"context"
	"fmt"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/hostfs"
)

const (
	maxPath = 4095
	maxName = 255
	// surveyTime is how long a disk that hangs may hold up the check for overlap.
	surveyTime = 2 * time.Second
)

var urlSyntax = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]*:/`)

// addNode checks a node, and makes a directory absolute.
func (c *Config) addNode(written, base string) (err *Error) {
	location, scp := written, checkNotSCP(written)
	switch {
	case IsS3(written):
		_, err = parseS3(written)
	case IsSFTP(written):
		_, err = parseSFTP(written)
	default:
		location, err = absolute(written, base)
	}
	switch {
	case scp != nil && err != nil && checkUnicode(written) == nil:
		return scp
	case scp != nil && c.written == nil:
		c.written = map[string]string{location: written}
	case scp != nil:
		c.written[location] = written
	}
	c.Nodes = append(c.Nodes, location)
	return err
}

func absolute(written, base string) (string, *Error) {
	if err := checkPath(written); err != nil {
		return "", err
	}
	if !filepath.IsAbs(written) {
		written = filepath.Join(base, written)
	}
	return filepath.Clean(written), checkUnicode(written)
}

// checkPath refuses what is more likely a slip than the name of a file.
func checkPath(written string) *Error {
	tooLong := func(name string) bool { return len(name) > maxName }
	switch {
	case written == "":
		return fault("the path is empty", "write one")
	case urlSyntax.MatchString(strings.TrimSpace(written)): // not quoted: it may hold a password
		return fault("this looks like a URL", "write a path or, for a node, s3://bucket/prefix or sftp://host/path")
	case len(written) > maxPath || slices.ContainsFunc(strings.Split(written, "/"), tooLong):
		return fault("the path is too long", fmt.Sprintf("keep it within %d bytes, and each name within %d", maxPath, maxName))
	case strings.ContainsFunc(written, unicode.IsControl):
		return fault(fmt.Sprintf("%q holds a control character", written), "remove it, and separate names with /")
	case strings.TrimSpace(written) != written:
		return fault(fmt.Sprintf("%q starts or ends with a space", written), "remove the space")
	case written[0] == '~':
		return fault(fmt.Sprintf("the ~ in %q is not expanded here", written), "write the whole path")
	}
	return nil
}

// A place is a location that must share nothing with any other.
type place struct {
	key, name string
	location  string
	canonical string // ends in a slash, so that a prefix is an ancestor
}

func (c *Config) places() []place {
	var places []place
	for i, location := range c.Nodes {
		places = append(places, place{key: nodeKey(i), name: fmt.Sprint("node ", i), location: location})
	}
	return append(places, place{key: "index", name: "the index", location: c.Index})
}

// survey fills in the canonical names. A directory whose disk does not answer
// is taken at its word: one hung node must not stop every command.
func survey(places []place) []place {
	ctx, cancel := clock.WithTimeout(context.Background(), surveyTime)
	defer cancel()
	answers := make([]chan string, len(places))
	for i, p := range places {
		answers[i] = make(chan string, 1)
		go func() { answers[i] <- canonical(p.location) }()
	}
	for i, p := range places {
		name := p.location
		select {
		case name = <-answers[i]:
		case <-ctx.Done():
			if len(answers[i]) > 0 {
				name = <-answers[i]
			}
		}
		places[i].canonical = strings.TrimSuffix(name, "/") + "/"
	}
	return places
}

func canonical(location string) string {
	if s3, err := parseS3(location); err == nil {
		return "s3:" + s3.Host() + "|" + path.Join(s3.Bucket, s3.Prefix)
	}
	if sftp, err := parseSFTP(location); err == nil {
		return sftp.canonical()
	}
	return hostfs.Resolve(location)
}

func (p place) holds(q place) bool    { return strings.HasPrefix(q.canonical, p.canonical) }
func (p place) overlaps(q place) bool { return p.holds(q) || q.holds(p) }

func (p place) String() string { return fmt.Sprintf("%s (%q)", p.name, p.location) }

// relationTo says how p and q overlap.
func (p place) relationTo(q place) string {
	switch {
	case p.canonical == q.canonical:
		return fmt.Sprintf("%s is the same place as %s", p, q)
	case p.holds(q):
		return fmt.Sprintf("%s is inside %s", q, p)
	}
	return fmt.Sprintf("%s is inside %s", p, q)
}

func (c *Config) checkOverlap() *Error {
	places := survey(c.places())
	for i, p := range places {
		if j := slices.IndexFunc(places[:i], p.overlaps); j >= 0 {
			return fault(p.relationTo(places[j]), "give each a directory of its own, with neither inside the other").under(p.key)
		}
	}
	return nil
}
