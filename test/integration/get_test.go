package integration

import (
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/test/harness"
	"github.com/lrcfs/lrcfs/test/tamper"
)

type getResult struct {
	Files  int
	Failed []struct{ Path, Reason string }
}

func wantOutput(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestGetKeepsWhatCpKeeps(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 4})
	harness.Fill(t, v.At("tree"), 1, 40)
	v.Sh(`cd mnt/tree; mkdir locked acl; echo a > locked/a; ln locked/a z; echo b > $'\xff\n\e[2J'; echo c > acl/plain
		mkfifo fifo; mknod null c 1 3; ln -s /etc/passwd link; chown -h 5:6 link z; chmod 6755 z; setfattr -hn trusted.t -v 1 link
		echo x | dd of=sparse bs=1M seek=20 status=none; truncate -s 50M sparse; setfattr -n user.k -v v sparse locked
		setfacl -m u:7:r sparse fifo; setfacl -dm g:8:rx acl; touch -hd 1969-01-01 link; chmod 500 locked
		cd ../..; mkdir out; setfacl -dm u:9:rwx out`)
	want := harness.Scan(t, v.At("tree"))
	const attrs = `; find . -print0 | sort -z | xargs -0 getfattr -hdm - -e hex; stat -c '%a %u %y %t:%T' . null`
	wantAttrs := v.Sh("cd mnt/tree" + attrs)
	verify := func(dest string, flags ...string) {
		t.Helper()
		if r := v.Expect(0, "", append([]string{"get", v.Config, "/tree/", dest}, flags...)...); r.Stdout+r.Stderr != "" {
			t.Errorf("get said: %s", r)
		}
		want.Verify(t, v.Path(dest))
		wantOutput(t, v.Sh("cd "+dest+attrs), wantAttrs)
		v.Sh("test $(stat -c %b " + dest + "/sparse) -lt 1000")
	}
	verify("out/mounted")
	v.Must("snapshot", "create", v.Config, "s")
	v.Sh("echo unsynced > mnt/new")
	wantOutput(t, v.Must("get", v.Config, "new", "-"), "unsynced\n")
	v.Expect(1, "new: no such file", "get", v.Config, "new", "-", "--snapshot", "s")
	verify("mnt/restored", "--snapshot", "s")
	v.Expect(1, "into itself", "get", v.Config, "tree/acl", "mnt/tree/acl/copy")
	v.Unmount()

	nodes := harness.Scan(t, v.Path("nodes"))
	verify("out/unmounted", "--snapshot", "s")
	verify("out/unmounted", "--snapshot", "s")
	wantOutput(t, v.Must("get", v.Config, "tree/\xff\n\x1b[2J", "-"), "b\n")
	v.Expect(0, "\n"+`\xff\n\x1b[2J`+"\n", "ls", v.Config, "tree")
	v.Expect(0, "lrwxrwxrwx 1 5 6 11 1969-01-01 00:00:00 link -> /etc/passwd\n", "ls", "-l", v.Config, "tree/link")
	v.Expect(0, `"mode": "6755"`, "ls", "--json", v.Config, "tree/z")
	wantOutput(t, v.Must("ls", v.Config), "new\nrestored\ntree\n")
	wantOutput(t, v.Must("ls", v.Config, ".snapshots"), "s\n")

	v.Sh("ln -s nodes/0 to-node; ln -s out to-out")
	for _, dest := range []string{"nodes/0/x", "nodes", "to-node/x", "to-node/", "index/x", ".", "vol.json", "to-out", "out/mounted/fifo", "", "-"} {
		v.Expect(2, "DEST", "get", v.Config, "tree", dest)
	}
	v.Expect(2, "names the copy itself", "get", v.Config, "new", "absent/")
	v.Expect(1, "is in the way", "get", v.Config, "new", "out")
	v.Expect(1, "no such file", "ls", v.Config, "none")
	v.Expect(1, "no such file", "ls", v.Config, "--snapshot", "")
	nodes.Verify(t, v.Path("nodes"))
}

func TestGetAsAUserWithNothingWritable(t *testing.T) {
	v, _ := frozenVolume(t)
	out := v.Path("out")
	harness.Check(t, os.Mkdir(out, 0o755))
	harness.Check(t, os.Chown(out, harness.Nobody, harness.Nobody))
	harness.Check(t, unix.Mount(v.Path("nodes"), v.Path("nodes"), "", unix.MS_BIND, ""))
	defer func() { harness.Check(t, unix.Unmount(v.Path("nodes"), unix.MNT_DETACH)) }()
	harness.Check(t, unix.Mount("", v.Path("nodes"), "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	get := v.Command("lrcfs", "get", v.Config, "/", out)
	get.SysProcAttr.Credential = &syscall.Credential{Uid: harness.Nobody, Gid: harness.Nobody}
	if r := v.Exec(get); r.Code != 1 || !strings.Contains(r.Stderr, "2 files could not be copied:\n  block: making the special file") {
		t.Errorf("all but the devices should be copied: %s", r)
	}
	wantOutput(t, v.Sh(`cd out; stat -c '%a %u' setuid; stat -c '%h %s' hardlink; test ! -e ../index`), "755 65534\n2 8893\n")
}

func TestGetGoesOnPastLostData(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	want := fillDataSegment(t, v, "a", "b", "c", "d")
	for _, node := range v.Nodes[:4] {
		damageData(t, node, tamper.Fault{Chosen: tamper.Stripe(0)})
	}
	nodes := harness.Scan(t, v.Path("nodes"))
	r, code := harness.JSON[getResult](v, "get", v.Config, "/", "out")
	if code != 1 || len(r.Failed) == 0 || len(r.Failed) > 2 || r.Files != 5-len(r.Failed) {
		t.Fatalf("exit %d, %+v", code, r)
	}
	for _, f := range r.Failed {
		delete(want, f.Path)
		v.Expect(1, f.Path+": input/output error", "get", v.Config, f.Path, "-")
	}
	want.Verify(t, v.Path("out"))
	nodes.Verify(t, v.Path("nodes"))
}

func TestGetSalvages(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 3})
	v.Sh(`cd mnt; mkdir dir; sync .; echo inside > dir/kept; sync .; echo later > later; sync .`)
	v.Kill()
	spoilEverywhere(t, v, format.KindJournal, func(b tamper.Block) bool { return b.Frame == 1 })
	harness.Check(t, os.RemoveAll(v.Index))
	nodes := harness.Scan(t, v.Path("nodes"))
	v.Expect(1, "--salvage", "get", v.Config, "/", "out")
	v.Expect(0, "lost+found/report.txt", "get", v.Config, "/", "out", "--salvage")
	wantOutput(t, v.Sh("cd out; cat later lost+found/*/kept"), "later\ninside\n")
	nodes.Verify(t, v.Path("nodes"))
}

func TestAMountComesAndGoesDuringGet(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 4, Plain: true})
	const size, part = 16 << 20, 4 << 20
	harness.Check(t, harness.WriteRandom(v.At("f"), 1, size))
	v.Unmount()
	get := v.Command("lrcfs", "get", v.Config, "f", "-")
	pipe, err := get.StdoutPipe()
	harness.Check(t, err)
	harness.Check(t, get.Start())
	want := harness.Random(1)
	for i, between := range []func(){func() { v.Mount() }, v.Unmount, func() { v.Must("scrub", v.Config) }, func() {}} {
		if !slices.Equal(readBytes(t, pipe, part), readBytes(t, want, part)) {
			t.Errorf("part %d differs", i)
		}
		between()
	}
	harness.Check(t, get.Wait())
}

func readBytes(t *testing.T, r io.Reader, n int) []byte {
	t.Helper()
	b := make([]byte, n)
	_, err := io.ReadFull(r, b)
	harness.Check(t, err)
	return b
}
