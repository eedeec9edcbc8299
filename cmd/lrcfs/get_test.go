package main

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A forgery is a tree that no sound volume would give: a root with any entries
// at all, in which each directory holds those that its entry names.
type forgery map[string][]forged

var _ interface {
	fs.ReadDirFS
	fs.ReadLinkFS
} = forgery{}

type forged struct {
	name, target string
	stat         syscall.Stat_t
}

func forge(name string, ino uint64, mode uint32, target string) forged {
	return forged{name, target, syscall.Stat_t{Ino: ino, Mode: mode, Nlink: 1, Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())}}
}

func (f forged) Name() string                     { return f.name }
func (forged) Size() int64                        { return 0 }
func (forged) ModTime() time.Time                 { return time.Time{} }
func (f forged) IsDir() bool                      { return f.Mode().IsDir() }
func (f forged) Sys() any                         { return &f.stat }
func (forged) Xattrs() (map[string][]byte, error) { return nil, nil }
func (f forged) Stat() (fs.FileInfo, error)       { return f, nil }
func (forged) Read([]byte) (int, error)           { return 0, io.EOF }
func (forged) Seek(int64, int) (int64, error)     { return 0, nil }
func (forged) Close() error                       { return nil }

func (f forged) Mode() fs.FileMode {
	return map[uint32]fs.FileMode{unix.S_IFDIR: fs.ModeDir, unix.S_IFLNK: fs.ModeSymlink}[f.stat.Mode&unix.S_IFMT]
}

func (t forgery) find(name string) forged {
	for dir, entries := range t {
		for _, e := range entries {
			if filepath.Join(dir, e.name) == name && name != "." {
				return e
			}
		}
	}
	return forge(".", 1, unix.S_IFDIR|0o755, "")
}

func (t forgery) Open(name string) (fs.File, error)      { return t.find(name), nil }
func (t forgery) Lstat(name string) (fs.FileInfo, error) { return t.find(name), nil }
func (t forgery) ReadLink(name string) (string, error)   { return t.find(name).target, nil }

func (t forgery) ReadDir(name string) (entries []fs.DirEntry, _ error) {
	for _, e := range t[name] {
		entries = append(entries, fs.FileInfoToDirEntry(e))
	}
	return entries, nil
}

func TestGetStaysInsideDest(t *testing.T) {
	const file, dir, link = unix.S_IFREG | 0o777, unix.S_IFDIR | 0o777, unix.S_IFLNK | 0o777
	top := t.TempDir()
	outside, victim, dest := filepath.Join(top, "outside"), filepath.Join(top, "outside", "victim"), filepath.Join(top, "dest")
	err := errors.Join(os.Mkdir(outside, 0o700), os.WriteFile(victim, []byte("untouched"), 0o600), os.Mkdir(dest, 0o700),
		os.Symlink(outside, dest+"/old-dir"), os.Symlink(victim, dest+"/old-file"), os.Link(victim, dest+"/old-hard"))
	if err != nil {
		t.Fatal(err)
	}
	unowned := forge("unowned", 20, file|unix.S_ISUID|unix.S_ISGID, "")
	unowned.stat.Uid = 1<<32 - 1 // which not even root can give
	inner := []forged{forge("victim", 30, file, "")}
	tree := forgery{".": {
		forge("..", 2, dir, ""), forge("../outside/victim", 3, file, ""), forge(victim, 4, file, ""), forge("", 5, dir, ""),
		forge("twice", 6, link, outside), forge("twice", 7, dir, ""), forge("twice/victim", 8, file, ""),
		forge("again", 9, link, victim), forge("again", 10, file, ""),
		forge("old-dir", 11, dir, ""), forge("old-file", 12, file, ""), forge("old-hard", 13, file, ""),
		forge("cycle", 1, dir, ""), unowned,
	}, "..": inner, "twice": inner, "old-dir": inner}

	result, err := copyOut(tree, ".", destination{path: dest})
	if err != nil {
		t.Fatal(err)
	}
	var failed []string
	for _, f := range result.Failed {
		failed = append(failed, f.Path)
	}
	if want := []string{"..", "../outside/victim", victim, "", "twice", "twice/victim", "again", "old-dir", "cycle"}; !slices.Equal(failed, want) {
		t.Errorf("%q failed, want %q", failed, want)
	}
	for path, want := range map[string]fs.FileMode{
		outside: fs.ModeDir | 0o700, victim: 0o600, dest + "/old-file": 0o777, dest + "/old-hard": 0o777, dest + "/unowned": 0o777,
	} {
		if info, err := os.Lstat(path); err != nil || info.Mode() != want || info.ModTime().Unix() == 0 && filepath.Dir(path) != dest {
			t.Errorf("%s: got %v, %v; want mode %v", path, info, err, want)
		}
	}
	beside, _ := filepath.Glob(top + "/*")
	within, _ := filepath.Glob(outside + "/*")
	if contents, err := os.ReadFile(victim); err != nil || string(contents) != "untouched" || len(beside) != 2 || len(within) != 1 {
		t.Errorf("outside DEST there is %q and %q, which holds %q, %v", beside, within, contents, err)
	}
}

func TestModeLetters(t *testing.T) {
	for mode, want := range map[uint32]string{
		unix.S_IFREG | 0o4754: "-rwsr-xr--", unix.S_IFDIR | 0o3767: "drwxrwSrwt", unix.S_IFCHR | 0o1000: "c--------T",
	} {
		if got := modeLetters(mode); got != want {
			t.Errorf("%o: got %s, want %s", mode, got, want)
		}
	}
}
