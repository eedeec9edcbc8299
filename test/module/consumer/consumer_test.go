// Package consumer uses lrcfs as another module would. Lint and vet see it here,
// and the test in the directory above runs it in a module of its own.
package consumer

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/lrcfs/lrcfs"
)

// frozenVolume copies the volume that release 1 wrote, and returns its configuration.
func frozenVolume(t *testing.T) string {
	module, err := exec.CommandContext(t.Context(), "go", "list", "-m", "-f", "{{.Dir}}", "github.com/lrcfs/lrcfs").Output()
	check(t, err)
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS(filepath.Join(strings.TrimSpace(string(module)), "test/integration/testdata/format1/nodes"))))
	config := filepath.Join(dir, "vol.json")
	check(t, os.WriteFile(config, []byte(`{"nodes": ["0", "1", "2", "3", "4", "5", "6", "7"]}`), 0o644))
	return config
}

func TestVolumeAndSnapshot(t *testing.T) {
	v, err := lrcfs.Open(t.Context(), frozenVolume(t), lrcfs.Options{ReadOnly: true})
	check(t, err)
	defer v.Close()
	snapshot, err := v.Snapshot("before")
	check(t, err)
	check(t, fstest.TestFS(v.FS(), "dir/text", "dir/moved", "symlink", "fifo", "after the checkpoint"))
	check(t, fstest.TestFS(snapshot, "dir/text", "removed", "symlink", "fifo"))
	if _, err := fs.Stat(snapshot, "after the checkpoint"); !os.IsNotExist(err) {
		t.Errorf("the snapshot has a later file: %v", err)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
