package volume

import (
	"encoding/binary"
	"math/bits"
	"strings"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// The first byte of each kind of key. docs/format-files.md has the layouts.
const (
	entryPrefix      = "e"
	generationPrefix = "g"
	inodePrefix      = "i"
	listingPrefix    = "l"
	countersKey      = "n"
	orphanPrefix     = "o"
	shorteningPrefix = "t"
	xattrsPrefix     = "x"
)

func inodeKey(ino Ino) string              { return makeKey(inodePrefix, ino, "") }
func xattrsKey(ino Ino) string             { return makeKey(xattrsPrefix, ino, "") }
func orphanKey(ino Ino) string             { return makeKey(orphanPrefix, ino, "") }
func shorteningKey(ino Ino) string         { return makeKey(shorteningPrefix, ino, "") }
func entryKey(dir Ino, name string) string { return makeKey(entryPrefix, dir, name) }

func listingKey(dir Ino, cookie uint64) string {
	return makeKey(listingPrefix, dir, string(appendOrdered(nil, cookie)))
}

func makeKey(prefix string, ino Ino, suffix string) string {
	var buf [64]byte
	b := appendOrdered(append(buf[:0], prefix...), uint64(ino.local()))
	return string(append(b, suffix...))
}

// appendOrdered appends n as a length and that many big-endian bytes, which is
// short for small numbers and sorts as they do.
func appendOrdered(b []byte, n uint64) []byte {
	var full [8]byte
	binary.BigEndian.PutUint64(full[:], n)
	size := (bits.Len64(n) + 7) / 8
	return append(append(b, byte(size)), full[8-size:]...)
}

// cutOrdered reads what appendOrdered wrote at the start of s.
func cutOrdered(s string) (n uint64, rest string, ok bool) {
	if s == "" || s[0] > 8 || len(s) <= int(s[0]) {
		return 0, "", false
	}
	digits, rest := s[1:1+s[0]], s[1+s[0]:]
	for i := range len(digits) {
		n = n<<8 | uint64(digits[i])
	}
	return n, rest, !strings.HasPrefix(digits, "\x00")
}

// counters is the one record about the tree as a whole.
type counters struct {
	next Ino    // the number of the next inode; only that of a lost one is reused
	used uint64 // inodes in existence
}

func (c counters) encode() []byte {
	return binary.AppendUvarint(binary.AppendUvarint(nil, uint64(c.next)), c.used)
}

func decodeCounters(b []byte) (counters, error) {
	r := wire.NewReader(b)
	c := counters{next: Ino(r.Uvarint()), used: r.Uvarint()}
	if r.Done() != nil || c.next < firstIno || c.next > endIno || c.used >= uint64(c.next) {
		return counters{}, malformed("inode counters")
	}
	return c, nil
}

func loadCounters(r *ledger.Reader) (counters, error) {
	b, err := r.Get(countersKey)
	if err != nil {
		return counters{}, err
	}
	if b == nil {
		return counters{}, errUnformatted
	}
	return decodeCounters(b)
}
