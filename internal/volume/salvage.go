package volume

import (
	"bytes"
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/text"
)

const (
	lostFoundName = "lost+found"
	reportName    = "report.txt"
)

// A Harm is what lost records have done to a file.
type Harm string

// The harms, from the worst on.
const (
	LostSnapshot Harm = "snapshot lost"
	LostInode    Harm = "inode lost"         // its bytes, if any are left, are in lost+found
	LostTail     Harm = "cut short"          // it had too many holes to mark as lost
	LostBytes    Harm = "partly unreadable"  // reads give EIO there
	LostName     Harm = "name lost"          // it is in lost+found
	LostLink     Harm = "another name lost"  // it had more hard links
	LostEntries  Harm = "entries missing"    // of a directory
	LostAttrs    Harm = "attributes lost"    // owner, mode and times, or extended attributes
	MaybeStale   Harm = "may be out of date" // a lost commit may have changed, moved or removed it
)

var harms = []Harm{LostSnapshot, LostInode, LostTail, LostBytes, LostName, LostLink, LostEntries, LostAttrs, MaybeStale}

// A Finding names a file that was harmed.
type Finding struct {
	Harm Harm
	Path string // from the mount point
}

// String is safe on a terminal.
func (f Finding) String() string { return fmt.Sprintf("%s: %s", f.Harm, text.Line(f.Path)) }

// A Salvage is the ledger.Tree of a file tree, and keeps what it found.
type Salvage struct {
	Findings []Finding // the worst first
	Report   string    // the path of a file in the tree that lists them; empty if nothing was reconciled
}

// Valid implements ledger.Tree.
func (*Salvage) Valid(key string, value []byte) bool {
	if key == countersKey {
		_, err := decodeCounters(value)
		return err == nil
	}
	ino, rest, ok := splitKey(key)
	var err error
	switch key[:1] {
	case entryPrefix:
		ok = ok && checkName(rest) == nil
		_, err = decodeEntry(rest, value)
	case listingPrefix:
		_, rest, isNumber := cutOrdered(rest)
		ok = ok && isNumber && rest == ""
		_, _, err = decodeListing(key, value)
	case inodePrefix:
		ok = ok && rest == ""
		_, err = decodeInode(ino, value)
	case xattrsPrefix:
		ok = ok && rest == ""
		_, err = decodeXattrs(value)
	case generationPrefix:
		ok = ok && rest == ""
		_, err = decodeGeneration(key, value)
	case shorteningPrefix:
		ok = ok && rest == ""
		_, err = decodeShortening(value)
	case orphanPrefix:
		ok = ok && rest == "" && (value == nil || bytes.Equal(value, orphanMark()))
	default:
		return false
	}
	return ok && (value == nil || err == nil)
}

// splitKey undoes makeKey.
func splitKey(key string) (ino Ino, suffix string, ok bool) {
	number, suffix, ok := cutOrdered(key[1:])
	return Ino(number), suffix, ok && Ino(number).storable()
}

// Overhang implements ledger.Tree. The longest record is a symlink's inode, except
// for extended attributes. Those go on only as long as their names keep coming.
func (*Salvage) Overhang(below string, rest []byte) int {
	const fields = 128 // more than a key, the lengths and an inode's numbers take
	if below != "" && below < xattrsPrefix {
		return MaxTarget + fields
	}
	const one = MaxXattrName + MaxXattrValue + fields
	reach := one
	for {
		last := 0
		for _, space := range []string{"user.", "trusted.", "security.", "system.posix_acl_"} {
			last = max(last, bytes.LastIndex(rest[:min(reach, len(rest))], []byte(space)))
		}
		if last+one <= reach || reach >= ledger.MaxValue {
			return reach
		}
		reach = last + one
	}
}

// Reconcile implements ledger.Tree.
func (s *Salvage) Reconcile(loss ledger.Loss, states []*ledger.Remains) error {
	next := firstIno
	for _, r := range states {
		m, err := loadRemains(r, next)
		if err == nil {
			err = m.reconcile()
		}
		if err != nil {
			return err
		}
		if r.Name != "" {
			s.add(path.Join(SnapshotsName, r.Name), m.findings())
		} else if err := s.addReport(m, loss); err != nil {
			return err
		}
		if err := m.store(); err != nil {
			return err
		}
		next = m.next
	}
	return nil
}

func (s *Salvage) add(top string, findings []Finding) {
	for _, f := range findings {
		s.Findings = append(s.Findings, Finding{f.Harm, path.Join(top, f.Path)})
	}
}

func (s *Salvage) addReport(live *reconciler, loss ledger.Loss) error {
	s.add("", live.findings())
	for _, name := range live.GivenUp() {
		s.add(SnapshotsName, []Finding{{LostSnapshot, name}})
	}
	slices.SortFunc(s.Findings, func(a, b Finding) int {
		return cmp.Or(slices.Index(harms, a.Harm)-slices.Index(harms, b.Harm), strings.Compare(a.Path, b.Path))
	})
	s.Findings = slices.Compact(s.Findings)
	report := fmt.Appendf(nil, "Salvage: %s.\n"+
		"A file that only the lost records knew of cannot be named. Run lrcfs scrub on a writable volume to check all file data.\n\n", loss)
	for _, f := range s.Findings {
		report = fmt.Appendln(report, f)
	}
	n := live.addFile(reportName, int64(len(report)))
	s.Report = live.paths(n.Ino)[0]
	return live.Note(n.Ino.object(), report)
}
