package hostfs

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

// linkedTree returns a directory that holds real/sub and some symbolic links.
func linkedTree(t *testing.T) string {
	root, err := filepath.EvalSymlinks(t.TempDir())
	err = errors.Join(err, os.MkdirAll(root+"/real/sub", 0o700))
	for link, target := range map[string]string{
		"relative": "real/sub",
		"absolute": root + "/real",
		"up":       "relative/..",
		"dangling": "gone/far",
		"loop":     "loop",
	} {
		err = errors.Join(err, os.Symlink(target, filepath.Join(root, link)))
	}
	if err != nil {
		t.Fatal(err)
	}
	return root
}

func TestResolve(t *testing.T) {
	root := linkedTree(t)
	t.Chdir(root)
	for path, want := range map[string]string{
		"real//sub/":     "real/sub",
		"relative/new/x": "real/sub/new/x",
		"absolute/sub":   "real/sub",
		"up":             "real",
		"relative/../x":  "real/x",
		"dangling/x":     "gone/far/x",
		"loop/x":         "loop/x",
	} {
		if got := Resolve(path); got != filepath.Join(root, want) {
			t.Errorf("%s resolves to %s, want %s", path, got, want)
		}
	}
	if got := ResolveParent("up/../dangling/./"); got != root+"/dangling" {
		t.Errorf("the last element was followed to %s", got)
	}
	t.Chdir(root + "/relative")
	if got := Resolve("../x"); got != root+"/real/x" {
		t.Errorf("from a linked working directory, ../x resolves to %s", got)
	}
}

func TestMakeDirFollowsDanglingLinks(t *testing.T) {
	root := linkedTree(t)
	if err := MakeDir(root + "/dangling"); err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(root + "/gone/far"); err != nil || info.Mode() != os.ModeDir|0o700 {
		t.Errorf("made %v, %v", info, err)
	}
	if err := MakeDir(root + "/loop"); !errors.Is(err, syscall.ELOOP) {
		t.Errorf("a loop gave %v", err)
	}
}

func TestFollowNamesTheFirstObstacle(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := errors.Join(os.WriteFile("file", nil, 0o600), os.Symlink("loop", "loop"), os.Symlink("none", "dangling")); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]error{
		".": nil, "file": nil, "none": nil, "dangling": nil,
		"none/..": syscall.ENOENT, "dangling/x": syscall.ENOENT, "file/x": syscall.ENOTDIR, "loop": syscall.ELOOP, "loop/x": syscall.ELOOP,
	} {
		if _, err := Follow(path); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", path, err, want)
		}
	}
}
