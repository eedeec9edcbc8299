package integration

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/test/harness"
)

// storedFormat reads the version in a file's envelope. It is 0 if the file has gone,
// or has only just been made.
func storedFormat(path string) int {
	f, err := os.Open(path)
	if err != nil {
		return 0
	}
	defer f.Close()
	var version [2]byte
	_, _ = f.ReadAt(version[:], 8)
	return int(binary.BigEndian.Uint16(version[:]))
}

func identityOf(t *testing.T, node string) *format.Identity {
	t.Helper()
	stored, err := os.ReadFile(filepath.Join(node, format.IdentityName))
	harness.Check(t, err)
	id, err := format.ParseIdentity(stored)
	harness.Check(t, err)
	return id
}

// requireFormat requires status and every file of every node to be in one format.
func requireFormat(t *testing.T, v *harness.Volume, want int) {
	t.Helper()
	if got := v.Status().Format; got != want {
		t.Fatalf("status gives format %d, want %d", got, want)
	}
	for _, node := range v.Nodes {
		if got := storedFormat(filepath.Join(node, format.IdentityName)); got != want {
			t.Fatalf("the identity of %s is in format %d, want %d", node, got, want)
		}
		for id := range segmentSizesOn(node) {
			if got := storedFormat(filepath.Join(node, id.String())); got != want && got != 0 {
				t.Fatalf("%s holds %s in format %d, want %d", node, id, got, want)
			}
		}
	}
}
