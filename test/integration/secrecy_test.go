package integration

import (
	"bytes"
	"compress/flate"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

const telltale = "telltale"

func storeTelltales(t *testing.T, v *harness.Volume, name string) {
	t.Helper()
	dir := v.At(name + " " + telltale + " directory")
	large, small := filepath.Join(dir, telltale+" large"), filepath.Join(dir, telltale+" small")
	harness.Check(t, errors.Join(
		os.Mkdir(dir, 0o755),
		os.WriteFile(large, bytes.Repeat([]byte(telltale+" text "), 500_000), 0o644),
		os.WriteFile(small, []byte(telltale+" note"), 0o644),
		os.WriteFile(filepath.Join(dir, "zeros"), make([]byte, 4<<20), 0o644),
		os.Symlink(telltale+" target", filepath.Join(dir, "link")),
		unix.Setxattr(small, "user."+telltale, []byte(telltale+" value"), 0),
	))
	v.Sh("sync mnt")
}

// onBothFormats runs a test on a mounted default volume of each format.
func onBothFormats(t *testing.T, test func(*testing.T, *harness.Volume)) {
	t.Parallel()
	for _, version := range []string{"1", "2"} {
		t.Run("format "+version, func(t *testing.T) {
			t.Parallel()
			v := harness.Prepare(t, harness.Options{Plain: true})
			v.WriteConfig(v.Config, v.Nodes)
			v.Must("init", v.Config, "--format", version)
			v.Mount()
			test(t, v)
		})
	}
}

func TestNothingIsInTheClear(t *testing.T) { onBothFormats(t, nothingIsInTheClear) }

func nothingIsInTheClear(t *testing.T, v *harness.Volume) {
	search := func() {
		t.Helper()
		for _, dir := range []string{v.Path("nodes"), v.Index} {
			harness.Check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
				if err != nil || entry.IsDir() {
					return err
				}
				data, err := os.ReadFile(path)
				if bytes.Contains(data, []byte(telltale)) || strings.Contains(path, telltale) {
					t.Errorf("%s holds plain text", path)
				}
				return err
			}))
		}
	}
	storeTelltales(t, v, "first")
	v.Must("compact", v.Config) // so that there is a checkpoint too
	storeTelltales(t, v, "second")
	v.Kill() // the index's logs stay as they are in use
	search()
	v.Mount()
	v.Unmount()
	search()
	if strings.Contains(v.Server().Output(), telltale) {
		t.Error("the log holds a name")
	}

	for _, node := range v.Nodes {
		for name, data := range segmentFiles(t, node) {
			var packed bytes.Buffer
			w, _ := flate.NewWriter(&packed, flate.BestSpeed) // the level is valid
			_, err := w.Write(data)
			// Headers are in the clear, and are a noticeable part of a tiny segment.
			harness.Check(t, errors.Join(err, w.Close()))
			if packed.Len() < len(data)-len(data)/100-200 {
				t.Errorf("%s in %s shrinks from %d to %d bytes", name, node, len(data), packed.Len())
			}
		}
	}
}

func TestSameFileGivesOtherShares(t *testing.T) { onBothFormats(t, sameFileGivesOtherShares) }

func sameFileGivesOtherShares(t *testing.T, v *harness.Volume) {
	const size, window = 4 << 20, 32
	harness.Check(t, harness.WriteRandom(v.At("one"), 1, size))
	var before []map[string][]byte
	for _, node := range v.Nodes {
		before = append(before, segmentFiles(t, node))
	}
	harness.Check(t, harness.WriteRandom(v.At("two"), 1, size))
	v.Unmount()

	for i, node := range v.Nodes {
		var old, added []byte
		for name, data := range segmentFiles(t, node) {
			if n := len(before[i][name]); strings.HasSuffix(name, ".data") {
				old, added = append(old, data[:n]...), append(added, data[n:]...)
			}
		}
		if len(old) < size/5 || len(added) < size/5 {
			t.Fatalf("node %d took %d bytes for one copy and %d for the other", i, len(old), len(added))
		}
		repeated, samples := 0, 0
		for at := 0; at+window <= len(added); at += len(added) / 100 {
			samples++
			if bytes.Contains(old, added[at:at+window]) {
				repeated++
			}
		}
		if repeated > 2 { // a sample may fall on a header
			t.Errorf("node %d: %d of %d samples of the second copy's shares occur in the first's", i, repeated, samples)
		}
	}
}
