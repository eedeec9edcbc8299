package s3

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/lrcfs/lrcfs/internal/node"
)

// A record is a small object whose content changes, such as the identity. A put that was
// given up can land at any later time, and must not undo a newer one:
//
//   - Where the store honours conditions, each put names the content that it replaces.
//   - Elsewhere each content has an object of its own, whose name ends in a version, and
//     the highest counts. The plain name gets a copy, so that a node can be copied to a directory.
//
// What a put goes by is read before the lease is checked, so it predates any later writer.
// Segments need none of this, since a name has one content for ever.

const (
	ownPrefix = "lrcfs-" // starts the names of records, claims and the shared lease
	maxRecord = 1 << 20
)

func isRecord(name string) bool { return strings.HasPrefix(name, ownPrefix) }

// A version is the time of a put. Writers on two hosts share only the store's clock, which
// counts seconds. Those on one host can follow each other faster, and share its clock.
type version struct {
	store, host int64
	size        int64 // some stores show an object while it is being written
	partial     bool  // it was listed with another size
}

func (v version) compare(other version) int {
	return cmp.Or(cmp.Compare(v.store, other.store), cmp.Compare(v.host, other.host))
}

func (v version) nameOf(record string) string {
	return fmt.Sprintf("%s.v%012d-%018d-%d", record, v.store, v.host, v.size)
}

func parseVersion(name string) (record string, v version, ok bool) {
	record, suffix, _ := strings.Cut(name, ".v")
	_, err := fmt.Sscanf(suffix, "%d-%d-%d", &v.store, &v.host, &v.size)
	return record, v, err == nil && isRecord(record) && v.nameOf(record) == name
}

// versions returns those that a record has, the oldest first.
func (t *tenure) versions(c call, record string) (all []version, err error) {
	if t.plain.Load() {
		return nil, nil
	}
	objects, err := c.objectsFrom(record + ".v")
	for _, o := range objects {
		if of, v, ok := parseVersion(o.Name); ok && of == record {
			v.partial = o.Size != v.size
			all = append(all, v)
		}
	}
	slices.SortFunc(all, version.compare)
	return all, err
}

func (t *tenure) getRecord(c call, name string, limit int64) ([]byte, error) {
	for range maxAttempts {
		all, err := t.versions(c, name)
		if err != nil {
			return nil, err
		}
		all = slices.DeleteFunc(all, func(v version) bool { return v.partial })
		if len(all) == 0 {
			o, err := c.get(name, limit)
			return o.data, err
		}
		// If it has gone, a newer one has been written since the listing.
		if o, err := c.get(all[len(all)-1].nameOf(name), limit); !errors.Is(err, fs.ErrNotExist) {
			return o.data, err
		}
	}
	return nil, offline("the store lists a version of " + name + " that it does not have")
}

func (t *tenure) putRecord(c call, name string, data []byte) error {
	if name == t.options.Identity {
		t.noteIdentity(data)
	}
	if t.plain.Load() {
		return t.swap(c, name, data)
	}
	older, err := t.versions(c, name)
	next := t.nextVersion(older, len(data))
	if err == nil {
		err = t.hold()
	}
	for _, key := range []string{next.nameOf(name), name} {
		if err == nil {
			err = c.put(key, [][]byte{data}, condition{})
		}
	}
	if err != nil {
		return err
	}
	return c.removeVersions(name, older) // they may hold a key under an old passphrase
}

// nextVersion is above all that were seen or tried, even if a clock has gone back.
func (t *tenure) nextVersion(seen []version, size int) version {
	next := version{store: t.store.date.Load(), host: max(time.Now().UnixMicro(), 0), size: int64(size)}
	if last := t.lastVersion.Load(); last != nil {
		seen = append(slices.Clip(seen), *last)
	}
	for _, v := range seen {
		if v.compare(next) >= 0 {
			next.store, next.host = v.store, max(v.host+1, next.host)
		}
	}
	t.lastVersion.Store(&next)
	return next
}

// swap replaces a record by a conditional put. That is refused if an earlier one of ours
// has landed meanwhile, perhaps this very one, whose reply was lost.
func (t *tenure) swap(c call, name string, data []byte) error {
	for tries := range maxAttempts {
		found, err := c.get(name, maxRecord)
		absent := errors.Is(err, fs.ErrNotExist)
		switch {
		case err == nil && tries > 0 && bytes.Equal(found.data, data):
			return nil
		case err != nil && !absent && !errors.Is(err, node.ErrTooLarge):
			return err
		}
		if err := t.hold(); err != nil {
			return err
		}
		if absent {
			err = c.put(name, [][]byte{data}, ifAbsent)
		} else {
			err = c.replace(name, found.etag, data)
		}
		if !errors.Is(err, errCondition) {
			return err
		}
	}
	return offline("the store refuses every conditional put of " + name)
}

func (t *tenure) removeRecord(c call, name string) error {
	all, err := t.versions(c, name)
	if err == nil {
		err = c.remove(name)
	}
	if err != nil {
		return err
	}
	return c.removeVersions(name, all)
}

func (c call) removeVersions(name string, all []version) error {
	for _, v := range all {
		if err := c.remove(v.nameOf(name)); err != nil {
			return err
		}
	}
	return nil
}
