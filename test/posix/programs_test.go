package posix

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

func wantText(t *testing.T, what, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("%s:\n got %q\nwant %q", what, got, want)
	}
}

func wantContent(t *testing.T, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	check(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("%q has %d bytes, which are not the %d expected", path, len(got), len(want))
	}
}

func TestSQLiteInWALMode(t *testing.T) {
	t.Parallel()
	v := harness.New(t, watched)
	v.Sh(`
		sqlite3 mnt/db 'pragma journal_mode=wal; create table t(writer, n, body); create index i on t(n)'
		work() {
			echo '.timeout 200000'
			echo 'pragma mmap_size=100000000;'
			for n in {1..30}; do echo "insert into t values($1, $n, randomblob(9000));"; done
			echo "delete from t where writer = $1 and n % 3 = 0;"
		}
		work 1 | sqlite3 -bail mnt/db & other=$!
		work 2 | sqlite3 -bail mnt/db
		wait $other`)
	const query = `sqlite3 mnt/db 'pragma journal_mode; pragma integrity_check; select count(*), sum(length(body)) from t'`
	v.Kill()
	v.Mount()
	wantText(t, "after a kill", v.Sh(query), "wal\nok\n40|360000\n")
	v.Sh(`sqlite3 mnt/db vacuum`)
	v.Remount()
	wantText(t, "after a remount", v.Sh(query), "wal\nok\n40|360000\n")
}

func TestSharedMappingIsFlushedByUnmount(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	want := randomBytes(1, mib+5)
	f := create(t, v.At("f"))
	check(t, f.Truncate(int64(len(want))))
	mapped, err := unix.Mmap(int(f.Fd()), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	check(t, errors.Join(err, f.Close()))
	copy(mapped, want)
	check(t, unix.Munmap(mapped))
	v.Remount()
	wantContent(t, v.At("f"), want)
}

func TestGitAsAnOrdinaryUser(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Ordinary: true, Memory: true, Plain: true})
	harness.Fill(t, v.Path("source"), 5, 25)
	check(t, harness.ChownAll(v.Path("source"), harness.Nobody))
	v.Sh(`
		git config --global user.name test
		git config --global user.email test@example.invalid
		find source -type d -empty -delete
		git -C source init -q
		git -C source add .
		git -C source commit -qm one
		git clone -q --no-local source mnt/clone
		cp -a mnt/clone mnt/copy
		git -C mnt/copy gc -q`)
	v.Remount()
	wantText(t, "git", v.Sh(`
		for repository in mnt/clone mnt/copy; do
			test -n "$(find $repository/.git/objects -type f -perm 444)"
			git -C $repository fsck --strict
			git -C $repository status --porcelain
			diff -r --no-dereference -x .git source $repository
		done`), "")
}

func TestLateFlushMovesNoTimeStamp(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	want := harness.Fill(t, v.Path("source"), 6, 60)
	v.Sh(`cp -a source mnt/`)
	const changeTimes = `find mnt -printf '%p %i %C@\n' | sort`
	times := v.Sh(changeTimes)
	check(t, syncPath(v.Mnt))
	v.Remount()
	wantText(t, "rsync", v.Sh(`rsync -aniHc --modify-window=-1 source/ mnt/source/`), "")
	wantText(t, "inode numbers and change times", v.Sh(changeTimes), times)
	want.Verify(t, v.At("source"))
}

// readNames reads a few entries from where the directory stands.
func readNames(t *testing.T, dir *os.File) []string {
	t.Helper()
	buf := make([]byte, 500)
	n, err := unix.ReadDirent(int(dir.Fd()), buf)
	check(t, err)
	_, _, names := unix.ParseDirent(buf[:n], -1, nil)
	return names
}

func TestPlaceInALargeDirectoryLasts(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	const entries = 1500
	for i := range entries {
		check(t, unix.Mknod(v.At(fmt.Sprint("entry", i)), unix.S_IFREG|0o644, 0))
	}
	seen, total := map[int64][]string{}, 0
	for pass := range 2 {
		dir, err := os.Open(v.Mnt)
		check(t, err)
		for pass == 0 && total < entries {
			at, err := unix.Seek(int(dir.Fd()), 0, io.SeekCurrent)
			check(t, err)
			seen[at] = readNames(t, dir)
			if len(seen[at]) == 0 {
				t.Fatalf("the listing ends after %d entries", total)
			}
			total += len(seen[at])
		}
		for at, want := range seen {
			_, err := unix.Seek(int(dir.Fd()), at, io.SeekStart)
			check(t, err)
			if got := readNames(t, dir); len(got) == 0 || got[0] != want[0] {
				t.Fatalf("pass %d: at %d are %q, and were %q", pass, at, got, want)
			}
		}
		check(t, dir.Close())
		v.Remount()
	}
}

func TestOpenFileOutlivesItsNameAndParent(t *testing.T) {
	t.Parallel()
	for _, end := range []string{"close", "crash"} {
		t.Run(end, func(t *testing.T) {
			t.Parallel()
			v := harness.New(t, quick)
			check(t, os.Mkdir(v.At("dir"), 0o755))
			f, data := create(t, v.At("dir", "f")), randomBytes(2, 5*mib)
			check(t, os.RemoveAll(v.At("dir")))
			_, err := f.Write(data)
			check(t, errors.Join(err, f.Truncate(4*mib), f.Sync()))
			v.Must("compact", v.Config)
			check(t, uncache(int(f.Fd())))
			wantContent(t, fmt.Sprint("/proc/self/fd/", f.Fd()), data[:4*mib])
			if end == "crash" {
				v.Kill()
				v.Mount()
			} else {
				check(t, f.Close())
			}
			v.Await("the space is back", func() bool { return harness.Size(v.Nodes...) < slack })
		})
	}
}

func TestRenames(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	v.Sh(`cd mnt; mkdir dir empty full; echo 1 > file; echo 2 > dir/two; echo 3 > full/three`)
	rename := func(from, to string, flags uint) error {
		return unix.Renameat2(unix.AT_FDCWD, v.At(from), unix.AT_FDCWD, v.At(to), flags)
	}
	wantErrno(t, "NOREPLACE", rename("dir", "empty", unix.RENAME_NOREPLACE), unix.EEXIST)
	wantErrno(t, "EXCHANGE with nothing", rename("dir", "none", unix.RENAME_EXCHANGE), unix.ENOENT)
	wantErrno(t, "over a full directory", rename("dir", "full", 0), unix.ENOTEMPTY)
	wantErrno(t, "WHITEOUT with EXCHANGE", rename("file", "dir", unix.RENAME_WHITEOUT|unix.RENAME_EXCHANGE), unix.EINVAL)
	check(t, rename("dir", "empty", 0))
	check(t, rename("empty", "full/three", unix.RENAME_EXCHANGE))
	check(t, rename("file", "full/one", unix.RENAME_NOREPLACE))
	v.Remount()
	wantText(t, "the tree", v.Sh(`cd mnt; grep -r . | sort; stat -c '%n %h' . full full/three`),
		"empty:3\nfull/one:1\nfull/three/two:2\n. 3\nfull 3\nfull/three 2\n")
}

func TestFallocate(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	f := create(t, v.At("f"))
	check(t, unix.Fallocate(int(f.Fd()), 0, 0, 100_003))
	wantErrno(t, "1 PiB", unix.Fallocate(int(f.Fd()), 0, 0, 1<<50), unix.ENOSPC)
	check(t, f.Close())
	v.Remount()
	wantContent(t, v.At("f"), make([]byte, 100_003))
	if stored := harness.Size(v.Nodes...); stored > mib {
		t.Errorf("the nodes hold %d bytes", stored)
	}
}

func TestCopyKeepsXattrAndACL(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	v.Init()
	v.Mount()
	const show = `getfattr -d f; getfacl -n f; stat -c %a f`
	want := v.Sh(`echo text > f; chmod 640 f; setfattr -n user.colour -v red f; setfacl -m u:1234:r,g:99:rw f; cp -a f mnt/;` + show)
	if !strings.Contains(want, `user.colour="red"`) || !strings.Contains(want, "user:1234:r--") {
		t.Fatalf("the original lacks them: %s", want)
	}
	v.Remount()
	wantText(t, "the copy", v.Sh(`cd mnt;`+show), want)
}

func TestHardLinksAreOneFile(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	v.Sh(`cd mnt; echo one > a; ln a b; echo two >> b`)
	inode := stat(t, v.At("a")).Ino
	v.Remount()
	wantText(t, "both", v.Sh(`stat -c '%i %h' mnt/a mnt/b`), fmt.Sprintf("%d 2\n%[1]d 2\n", inode))
	check(t, os.Remove(v.At("a")))
	v.Remount()
	wantText(t, "the one left", v.Sh(`stat -c '%i %h' mnt/b; cat mnt/b`), fmt.Sprintf("%d 1\none\ntwo\n", inode))
}

func TestNamesAreBytes(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	names := []string{"\x01\n\x1b[2J", "A", "a", "e\u0301", strings.Repeat("n", 255), "\u00e9", "\xff\xfe\x80"}
	for _, name := range names {
		check(t, os.WriteFile(v.At(name), []byte(name), 0o644))
	}
	wantErrno(t, "256 bytes", os.WriteFile(v.At(strings.Repeat("n", 256)), nil, 0o644), unix.ENAMETOOLONG)
	v.Remount()
	entries, err := os.ReadDir(v.Mnt)
	check(t, err)
	if !slices.EqualFunc(entries, names, func(e os.DirEntry, name string) bool { return e.Name() == name }) {
		t.Fatalf("the listing is %q", entries)
	}
	for _, name := range names {
		wantContent(t, v.At(name), []byte(name))
	}
}

func TestCopiesShareStorage(t *testing.T) {
	t.Parallel()
	v := harness.New(t, quick)
	want := randomBytes(3, 6*mib)
	check(t, errors.Join(os.WriteFile(v.At("original"), want, 0o644), syncPath(v.Mnt)))
	before := harness.Size(v.Nodes...)
	for i := range 5 {
		from, err := os.Open(v.At("original"))
		check(t, err)
		to := create(t, v.At(fmt.Sprint(i)))
		n, err := unix.CopyFileRange(int(from.Fd()), new(int64(i)), int(to.Fd()), nil, len(want), 0)
		check(t, errors.Join(err, from.Close(), to.Close()))
		if n != len(want)-i {
			t.Fatalf("copied %d bytes", n)
		}
	}
	// With a third of it dead, compaction moves the rest, which must stay shared.
	v.Sh(`rm mnt/original; truncate -s 4M mnt/[0-4]; sync mnt`)
	if grown := harness.Size(v.Nodes...) - before; grown > 256*kib {
		t.Errorf("five copies took %d bytes", grown)
	}
	v.Must("compact", v.Config)
	if after := harness.Size(v.Nodes...); after > before*3/4 {
		t.Errorf("the nodes hold %d bytes after compaction, and held %d", after, before)
	}
	v.Remount()
	for i := range 5 {
		wantContent(t, v.At(fmt.Sprint(i)), want[i:][:4*mib])
	}
}
