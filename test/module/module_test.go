// Package module checks that another module can use the root package.
package module

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	_ "github.com/lrcfs/lrcfs" // so that a change to it makes a cached result stale
)

const ours = "github.com/lrcfs/lrcfs"

// The module takes our own requirements and sums, so it needs no network and
// cannot fall behind them.
func TestFromAModuleOfItsOwn(t *testing.T) {
	root, rootErr := filepath.Abs("../..")
	mod, modErr := os.ReadFile(filepath.Join(root, "go.mod"))
	sums, sumsErr := os.ReadFile(filepath.Join(root, "go.sum"))
	theirs := strings.Replace(string(mod), "module "+ours, "module example.com/consumer", 1) +
		fmt.Sprintf("\nrequire %s v0.0.0\n\nreplace %[1]s => %q\n", ours, root)
	dir := t.TempDir()
	err := errors.Join(rootErr, modErr, sumsErr, os.CopyFS(dir, os.DirFS("consumer")),
		os.WriteFile(filepath.Join(dir, "go.mod"), []byte(theirs), 0o644), os.WriteFile(filepath.Join(dir, "go.sum"), sums, 0o644))
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 15*time.Minute)
	defer cancel()
	test := exec.CommandContext(ctx, "go", "test", "-count=1", "-v", ".")
	test.Dir, test.Env, test.WaitDelay = dir, append(os.Environ(), "GOPROXY=off", "GOWORK=off"), time.Minute
	if out, err := test.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS: TestVolumeAndSnapshot") {
		t.Fatalf("%v\n%s", err, out)
	}
}
