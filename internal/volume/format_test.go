package volume

import (
	"bytes"
	"cmp"
	"syscall"
	"testing"
)

// The records here are written out by the rules of docs/format-files.md.
func TestFormatIsStable(t *testing.T) {
	file := newInode(300, syscall.S_IFREG|0o644, Owner{UID: 1000, GID: 5}, Time{Sec: 100, Nsec: 3})
	file.Links, file.Size, file.Blocks, file.hasXattrs, file.Mtime = 1, 5000, 2, true, Time{Sec: 99, Nsec: 1}
	dir := newInode(Root, syscall.S_IFDIR|0o755, Owner{}, Time{})
	dir.Links, dir.parent = 2, Root
	e := entry{name: "a", ino: 300, cookie: 3, kind: syscall.S_IFREG}
	for got, want := range map[string]string{
		inodeKey(300):       "i\x02\x01\x2c",
		xattrsKey(300):      "x\x02\x01\x2c",
		orphanKey(300):      "o\x02\x01\x2c",
		entryKey(Root, "a"): "e\x01\x01a",
		listingKey(Root, 3): "l\x01\x01\x01\x03",

		string(file.encode()):     "\xc9\x86\x04\xe8\x07\x05\x01\xc8\x01\x03\x01\x02\x02\x02\x88\x27\x02",
		string(dir.encode()):      "\xda\x87\x02\x00\x00\x02\x00\x00\x00\x00\x00\x00\x01\x00\x03",
		string(e.encode()):        "\xac\x02\x03",
		string(e.encodeListing()): "\x08\xac\x02a",

		string(counters{next: 301, used: 2}.encode()):  "\xad\x02\x02",
		string(xattrs{"user.a": []byte("v")}.encode()): "\x01\x06user.a\x01v",
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

// fuzzRoundTrip checks that whatever decodes also encodes to the same bytes, and that the seeds do decode.
func fuzzRoundTrip(f *testing.F, roundTrip func([]byte) ([]byte, error), seeds ...[]byte) {
	for _, seed := range seeds {
		must(roundTrip(seed))(f)
		f.Add(seed)
		f.Add(seed[:len(seed)/2])
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if again, err := roundTrip(b); err == nil && !bytes.Equal(again, b) {
			t.Fatalf("%x comes back as %x", b, again)
		}
	})
}

func FuzzInode(f *testing.F) {
	var seeds [][]byte
	for _, kind := range []uint32{syscall.S_IFREG, syscall.S_IFDIR, syscall.S_IFLNK, syscall.S_IFCHR, syscall.S_IFIFO} {
		n := newInode(firstIno, kind|0o644, Owner{UID: 1000}, Time{Sec: 1 << 31, Nsec: 1 << 29})
		n.parent, n.target, n.Rdev = Root, "target", 0x103
		seeds = append(seeds, n.encode())
	}
	fuzzRoundTrip(f, func(b []byte) ([]byte, error) {
		n, err := decodeInode(firstIno, b)
		if err != nil {
			return nil, err
		}
		return n.encode(), nil
	}, seeds...)
}

func FuzzEntry(f *testing.F) {
	fuzzRoundTrip(f, func(b []byte) ([]byte, error) {
		e, err := decodeEntry("name", b)
		return e.encode(), err
	}, entry{ino: 300, cookie: 200}.encode())
}

func FuzzListing(f *testing.F) {
	fuzzRoundTrip(f, func(b []byte) ([]byte, error) {
		_, e, err := decodeListing(listingKey(Root, firstCookie), b)
		return e.encodeListing(), err
	}, entry{name: "name", ino: 300, kind: syscall.S_IFDIR}.encodeListing())
}

func FuzzListingKey(f *testing.F) {
	value := entry{name: "name", ino: 300, kind: syscall.S_IFDIR}.encodeListing()
	fuzzRoundTrip(f, func(b []byte) ([]byte, error) {
		dir, e, err := decodeListing(listingPrefix+string(b), value)
		return []byte(listingKey(dir, e.cookie)[1:]), err
	}, []byte(listingKey(70_000, 300)[1:]))
}

func FuzzOrphanKey(f *testing.F) {
	fuzzRoundTrip(f, func(b []byte) ([]byte, error) {
		ino, err := decodeOrphan(orphanPrefix + string(b))
		return []byte(orphanKey(ino)[1:]), err
	}, []byte(orphanKey(70_000)[1:]))
}

func FuzzCounters(f *testing.F) {
	fuzzRoundTrip(f, func(b []byte) ([]byte, error) {
		c, err := decodeCounters(b)
		return c.encode(), err
	}, counters{next: 300, used: 200}.encode())
}

func FuzzXattrs(f *testing.F) {
	fuzzRoundTrip(f, func(b []byte) ([]byte, error) {
		attrs, err := decodeXattrs(b)
		return attrs.encode(), err
	}, xattrs{"user.a": nil, accessXattr: sharedACL(7, 7, 7).encode()}.encode())
}

func FuzzACL(f *testing.F) {
	fuzzRoundTrip(f, func(b []byte) ([]byte, error) {
		a, err := decodeACL(b)
		if err == nil {
			a.setMode(a.mode())
		}
		return a.encode(), err
	}, sharedACL(7, 5, 1).encode())
}

func FuzzKeysSortAsNumbers(f *testing.F) {
	f.Add(uint64(255), uint64(256))
	f.Add(uint64(1<<63), uint64(0))
	f.Fuzz(func(t *testing.T, a, b uint64) {
		equal(t, "the order", bytes.Compare(appendOrdered(nil, a), appendOrdered(nil, b)), cmp.Compare(a, b))
	})
}
