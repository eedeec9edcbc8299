package integration

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/test/decoder"
	"github.com/lrcfs/lrcfs/test/harness"
)

const frozenDir = "testdata/format1"

// frozenVolume returns a copy of the frozen volume, and the listing of its files.
func frozenVolume(t *testing.T) (*harness.Volume, string) {
	t.Helper()
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 8, Plain: true})
	harness.Check(t, os.CopyFS(v.Path("nodes"), os.DirFS(filepath.Join(frozenDir, "nodes"))))
	v.WriteConfig(v.Config, v.Nodes)
	want, err := os.ReadFile(filepath.Join(frozenDir, "files.txt"))
	harness.Check(t, err)
	return v, string(want)
}

// formatListing lists a mount and its snapshots as the decoder would.
func formatListing(t *testing.T, v *harness.Volume) string {
	t.Helper()
	roots, err := filepath.Glob(v.At(".snapshots", "*"))
	harness.Check(t, err)
	tree := decoder.Tree{}
	for _, root := range append(roots, v.Mnt) {
		harness.Check(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
			if err == nil && path != root {
				tree[path[len(v.Mnt)+1:]] = formatFile(t, path)
			}
			return err
		}))
	}
	return tree.String()
}

func formatFile(t *testing.T, path string) decoder.File {
	t.Helper()
	var s unix.Stat_t
	err := unix.Lstat(path, &s)
	f := decoder.File{
		Inode: s.Ino & (1<<44 - 1), Mode: s.Mode, UID: s.Uid, GID: s.Gid, Links: uint32(s.Nlink),
		Seconds: s.Mtim.Sec, Nanoseconds: s.Mtim.Nsec, Device: s.Rdev, Xattrs: map[string]string{},
	}
	switch s.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		f.Content, err = os.ReadFile(path)
	case unix.S_IFLNK:
		var target string
		target, err = os.Readlink(path)
		f.Content = []byte(target)
	}
	harness.Check(t, err)
	buf := make([]byte, 4096)
	n, err := unix.Llistxattr(path, buf)
	harness.Check(t, err)
	for _, name := range strings.FieldsFunc(string(buf[:n]), func(r rune) bool { return r == 0 }) {
		n, err := unix.Lgetxattr(path, name, buf)
		harness.Check(t, err)
		f.Xattrs[name] = string(buf[:n])
	}
	return f
}

func formatEqual(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("got:\n%s\nwant:\n%s", got, want)
	}
}

func formatDecoded(t *testing.T, v *harness.Volume) string {
	t.Helper()
	tree, err := decoder.Read(v.Nodes)
	harness.Check(t, err)
	return tree.String()
}

func TestFrozenVolumeOpensAndGoesOn(t *testing.T) {
	v, want := frozenVolume(t)
	formatEqual(t, formatDecoded(t, v), want)
	v.Mount() // without an index
	formatEqual(t, formatListing(t, v), want)
	v.CleanScrub()
	v.Remount()
	formatEqual(t, formatListing(t, v), want)

	v.Sh("cd mnt; echo more >> dir/text; rm sparse; lrcfs compact ../vol.json")
	want = formatListing(t, v)
	v.Unmount()
	formatEqual(t, formatDecoded(t, v), want)
}

func TestFrozenVolumeOpensDegraded(t *testing.T) {
	v, want := frozenVolume(t)
	v.DeleteNodes(0, 1, 4)
	v.Mount()
	formatEqual(t, formatListing(t, v), want)
	v.Unmount()
	for _, id := range []string{"0", "1", "4"} {
		v.Must("repair", v.Config, "--node", id)
		frozen, err := filepath.Glob(filepath.Join(frozenDir, "nodes", id, "0*"))
		harness.Check(t, err)
		for _, path := range frozen {
			want, err := os.ReadFile(path)
			harness.Check(t, err)
			if got, err := os.ReadFile(v.Path("nodes", id, filepath.Base(path))); !bytes.Equal(got, want) {
				t.Errorf("%s was not rebuilt byte for byte (%v)", path, err)
			}
		}
	}
}

func TestLaterFormatIsRefusedAndUntouched(t *testing.T) {
	v, _ := frozenVolume(t)
	for _, dir := range v.Nodes {
		later := append([]byte("lrcfsnod\x00\x02"), "a body that means nothing yet"...)
		later = binary.BigEndian.AppendUint32(later, crc32.Checksum(later, crc32.MakeTable(crc32.Castagnoli)))
		harness.Check(t, os.WriteFile(filepath.Join(dir, format.IdentityName), later, 0o644))
	}
	before := harness.Scan(t, v.Path("nodes"))
	for _, args := range [][]string{
		{"mount", "-f", v.Config, v.Mnt},
		{"mount", "-f", "--accept-rollback", v.Config, v.Mnt},
		{"status", v.Config},
		{"repair", v.Config},
		{"repair", v.Config, "--node", "0"},
		{"scrub", v.Config},
		{"compact", v.Config},
		{"refresh", v.Config},
		{"init", v.Config},
		append([]string{"recover", v.Path("new.json")}, v.Nodes...),
	} {
		v.Expect(1, "in format 2, and this lrcfs reads format 1", args...)
	}
	before.Verify(t, v.Path("nodes"))
}

func TestFormatPagesDescribeANewVolume(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Plain: true})
	harness.Fill(t, v.At("tree"), 3, 12)
	harness.Check(t, harness.WriteRandom(v.At("large"), 3, 1_200_000))
	v.Sh(`cd mnt; snapshot() { lrcfs snapshot "$1" ../vol.json "$2"; }
		snapshot create first; echo 1 >> large; snapshot create second; echo 2 >> large; snapshot create third
		lrcfs compact ../vol.json; rm -r tree; snapshot delete second; mkdir later`)
	want := formatListing(t, v)
	v.Unmount()
	formatEqual(t, formatDecoded(t, v), want)
}
