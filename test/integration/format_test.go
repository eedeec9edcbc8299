package integration

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/test/decoder"
	"github.com/lrcfs/lrcfs/test/harness"
)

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

// formatOpen opens a volume's nodes with the decoder.
func formatOpen(t *testing.T, v *harness.Volume, passphrase string) *decoder.Volume {
	t.Helper()
	nodes, err := decoder.Load(v.Nodes)
	harness.Check(t, err)
	d, err := decoder.Open(nodes, passphrase)
	harness.Check(t, err)
	return d
}

// formatDecoded requires the decoder to find this format and this listing, and every seed to be right.
func formatDecoded(t *testing.T, v *harness.Volume, version int, passphrase, want string) *decoder.Volume {
	t.Helper()
	d := formatOpen(t, v, passphrase)
	tree, err := d.Tree()
	harness.Check(t, err)
	formatEqual(t, tree.String(), want)
	seeded, err := d.CheckSeeds()
	harness.Check(t, err)
	if d.Format != version || seeded > 0 && version == 1 {
		t.Fatalf("format %d with %d seeded frames, want format %d", d.Format, seeded, version)
	}
	return d
}

// dataFrames counts the frames of data segments, and those that show each feature at work.
type dataFrames struct{ all, seeded, rotated, long int }

func countDataFrames(t *testing.T, d *decoder.Volume) (n dataFrames) {
	t.Helper()
	frames, err := d.Frames()
	harness.Check(t, err)
	for _, f := range frames {
		if f.Kind != "data" {
			continue
		}
		n.all++
		if f.Seed != nil {
			n.seeded++
		}
		if !slices.IsSorted(f.Roles) {
			n.rotated++
		}
		if len(f.Stripes) > 1 { // or else the order of rows makes no difference
			n.long++
		}
	}
	return n
}

// withPassfile returns the flags that give a passphrase, which are none if it is empty.
func withPassfile(t *testing.T, v *harness.Volume, passphrase string) []string {
	t.Helper()
	if passphrase == "" {
		return nil
	}
	harness.Check(t, os.WriteFile(v.Path("passfile"), []byte(passphrase+"\n"), 0o600))
	return []string{"--passfile", v.Path("passfile")}
}

func sealEnvelope(b []byte) []byte {
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)))
}

func TestLaterFormatIsRefusedAndUntouched(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		frozen  frozen
		alter   func(identity []byte) []byte
		refusal string
	}{
		"number": {
			frozenFormat1,
			func([]byte) []byte { return []byte("lrcfsnod\x00\x03a body that means nothing yet") },
			"in format 3, and this lrcfs reads formats up to 2",
		},
		"feature": {
			frozenFormat2,
			func(id []byte) []byte { return bytes.Replace(id[:len(id)-4], []byte("seeds"), []byte("zeals"), 1) },
			`needs the feature "zeals"`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			v, _ := c.frozen.thaw(t)
			for _, dir := range v.Nodes {
				path := filepath.Join(dir, format.IdentityName)
				identity, err := os.ReadFile(path)
				harness.Check(t, err)
				harness.Check(t, os.WriteFile(path, sealEnvelope(c.alter(identity)), 0o644))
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
				{"upgrade", v.Config},
				{"init", v.Config},
				append([]string{"recover", v.Path("new.json")}, v.Nodes...),
			} {
				v.Expect(1, c.refusal, args...)
			}
			before.Verify(t, v.Path("nodes"))
		})
	}
}

func TestFormatPagesDescribeANewVolume(t *testing.T) {
	t.Parallel()
	const shortGroup = `"code": {"local": "zigzag", "group_data": 3, "group_parity": 2, "dimension": 4, "exposed_nodes": 1}`
	const noneExposed = `"code": {"local": "zigzag", "group_data": 3, "group_parity": 2, "dimension": 5, "exposed_nodes": 0}`
	for name, c := range map[string]struct {
		version, nodes  int
		passphrase      string
		keys            []string
		seeded, rotated bool
	}{
		"format 1":         {version: 1},
		"format 2":         {version: 2, seeded: true, rotated: true},
		"fixed roles":      {version: 2, keys: []string{`"rotate": false`}, seeded: true},
		"entropy":          {version: 2, keys: []string{`"entropy": "/dev/urandom"`}, rotated: true},
		"no random rows":   {version: 2, keys: []string{noneExposed}, seeded: true, rotated: true},
		"short last group": {version: 2, nodes: 9, keys: []string{shortGroup}, passphrase: "é and a space", seeded: true, rotated: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.Prepare(t, harness.Options{Nodes: c.nodes, Plain: true})
			flags := withPassfile(t, v, c.passphrase)
			v.WriteConfig(v.Config, v.Nodes, c.keys...)
			v.Must(append([]string{"init", v.Config, "--format", strconv.Itoa(c.version)}, flags...)...)
			v.Mount(flags...)
			harness.Fill(t, v.At("tree"), 3, 12)
			// A turn may leave every node in its own role, but not all of a run of turns.
			for i := range 3 {
				harness.Check(t, harness.WriteRandom(v.At("medium"+strconv.Itoa(i)), uint64(i), 300_000))
			}
			harness.Check(t, harness.WriteRandom(v.At("large"), 3, 1_200_000))
			v.Sh(`cd mnt; snapshot() { lrcfs snapshot "$1" ../vol.json "$2"; }
				snapshot create first; echo 1 >> large; snapshot create second; echo 2 >> large; snapshot create third
				lrcfs compact ../vol.json; rm -r tree; snapshot delete second; mkdir later`)
			want := formatListing(t, v)
			v.Unmount()
			n := countDataFrames(t, formatDecoded(t, v, c.version, c.passphrase, want))
			if n.long == 0 || (n.seeded > 0) != c.seeded || (n.rotated > 0) != c.rotated {
				t.Errorf("the data frames are %+v", n)
			}
		})
	}
}
