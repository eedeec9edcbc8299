package fs

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func mounted(t *testing.T, dir string) bool {
	t.Helper()
	source, ok, err := Mounted(dir)
	check(t, err)
	if ok {
		equal(t, "source", source, testSource)
	}
	return ok
}

func TestMountedFollowsLinksAndAsksTheServerNothing(t *testing.T) {
	m := newMount(t)
	link := filepath.Join(t.TempDir(), "link")
	check(t, os.Symlink(m.dir, link))
	// In this directory, ".." is not what the spelling of its path suggests.
	cwd := filepath.Join(t.TempDir(), "cwd")
	check(t, os.Symlink(mountPoint(t), cwd))
	t.Chdir(cwd)
	sibling := "../" + filepath.Base(m.dir)
	check(t, m.server.Process.Signal(unix.SIGSTOP))
	defer func() { check(t, m.server.Process.Signal(unix.SIGCONT)) }()
	for dir, want := range map[string]bool{
		m.dir: true, m.dir + "/./": true, link: true, sibling: true, cwd + "/" + sibling: true,
		"/": false, t.TempDir(): false, filepath.Join(t.TempDir(), "no/such"): false,
	} {
		equal(t, "mounted at "+dir, mounted(t, dir), want)
	}
}

func TestUnmountFromAnotherProcess(t *testing.T) {
	m := newMount(t)
	f := m.open("f", os.O_CREATE)
	wantError(t, Unmount(m.dir), unix.EBUSY)
	check(t, f.Close())
	check(t, Unmount(m.dir))
	equal(t, "mounted", mounted(t, m.dir), false)
	wantError(t, Unmount(m.dir), ErrNotMounted)
	wantError(t, Detach(m.dir), ErrNotMounted)
}

func TestDetachKeepsServingOpenFiles(t *testing.T) {
	m := newMount(t)
	f := m.open("f", os.O_CREATE|os.O_WRONLY)
	check(t, Detach(m.dir))
	equal(t, "mounted", mounted(t, m.dir), false)
	must(f.WriteString("still served"))(t)
}

func TestClearDead(t *testing.T) {
	m := newMount(t)
	m.write("f", nil)
	check(t, ClearDead(m.dir))
	equal(t, "a live mount is left", mounted(t, m.dir), true)
	check(t, m.server.Process.Kill())
	m.awaitDeath()
	equal(t, "a dead mount is listed", mounted(t, m.dir), true)
	check(t, ClearDead(m.dir))
	equal(t, "a dead mount is left", mounted(t, m.dir), false)
	mountWith(t, m.dir, "").write("again", nil)
}

func TestPanicInAHandlerEndsTheProcess(t *testing.T) {
	m := newMount(t)
	m.do("break")
	wantError(t, unix.Statfs(m.dir, &unix.Statfs_t{}), unix.ECONNABORTED)
	m.awaitDeath()
	if log := m.log.String(); !strings.Contains(log, "panic:") || !strings.Contains(log, "StatFs") {
		t.Errorf("the server's last words do not show the cause: %s", log)
	}
}

func TestOtherFilesystemsAreLeftAlone(t *testing.T) {
	needRoot(t)
	m := newMount(t)
	check(t, unix.Mount("other", m.dir, "tmpfs", 0, ""))
	defer func() { check(t, unix.Unmount(m.dir, 0)) }()
	check(t, ClearDead(m.dir))
	wantError(t, Unmount(m.dir), ErrNotMounted)
	equal(t, "type", m.statfs().Type, unix.TMPFS_MAGIC)
}

func TestMountOptionsTakeEffect(t *testing.T) {
	const shown = unix.ST_RDONLY | unix.ST_NODEV | unix.ST_NOSUID | unix.ST_NOEXEC
	m := mountWith(t, mountPoint(t), "ro,noexec")
	equal(t, "flags", m.statfs().Flags&shown, shown)
	wantError(t, os.Mkdir(m.path("d"), 0o755), unix.EROFS)

	needRoot(t)
	wantError(t, as(alice, func() error { return tryOpen(m.dir, unix.O_RDONLY) }), unix.EACCES)
	m = mountWith(t, mountPoint(t), "rw,dev,suid,nofail,noatime,_netdev,allow_other")
	equal(t, "flags", m.statfs().Flags&shown, 0)
	check(t, as(alice, func() error { return tryOpen(m.dir, unix.O_RDONLY) }))
}

// Root never needs fusermount, so the other tests may not reach it.
func TestFusermount(t *testing.T) {
	dir := mountPoint(t)
	connection := must(attachByHelper(dir, testSource, mountFlags{readOnly: true}))(t)
	equal(t, "mounted", mounted(t, dir), true)
	equal(t, "descriptor flags", must(unix.FcntlInt(uintptr(connection), unix.F_GETFD, 0))(t), unix.FD_CLOEXEC)
	check(t, unix.Close(connection))
	check(t, withFile(dir, unix.O_PATH, func(int) error {
		wantError(t, releaseByHelper(dir, false), unix.EBUSY)
		return releaseByHelper(dir, true)
	}))
	equal(t, "mounted", mounted(t, dir), false)

	_, err := attachByHelper(filepath.Join(dir, "none"), testSource, mountFlags{})
	if err == nil || !strings.Contains(err.Error(), "No such file") {
		t.Errorf("got %v, want the helper's reason", err)
	}
}

func TestBadMountPoints(t *testing.T) {
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "file"), nil, 0o600))
	check(t, os.Symlink("loop", filepath.Join(dir, "loop")))
	for name, want := range map[string]error{"none": unix.ENOENT, "file": unix.ENOTDIR, "loop": unix.ELOOP} {
		wantError(t, failure(Mount(nil, filepath.Join(dir, name), Options{})), want)
	}
}

func TestParseOptions(t *testing.T) {
	for list, want := range map[string]mountFlags{
		"":                                   {},
		"defaults,noauto,user,,relatime":     {},
		"rw,dev,suid,nofail,noatime,_netdev": {dev: true, suid: true},
		"ro,allow_other,noexec":              {readOnly: true, allowOther: true, noExec: true},
		"ro,dev,suid,noexec,rw,nodev,nosuid,exec":    {},
		`x-systemd.automount,x-name="a,b",comment=c`: {},
	} {
		o := must(ParseOptions(list))(t)
		equal(t, list, must(o.flags())(t), want)
		equal(t, "ReadOnly", o.ReadOnly, want.readOnly)
	}
	equal(t, "flags", must(Options{Options: []string{"rw"}, ReadOnly: true}.flags())(t), mountFlags{readOnly: true})

	for list, named := range map[string]string{"rw,allow-other": `"allow-other"`, "fd=3": `"fd=3"`, "a\nb": `"a\nb"`} {
		if _, err := ParseOptions("ro", list); err == nil || !strings.Contains(err.Error(), named) {
			t.Errorf("%q: got %v, want an error that names %s", list, err, named)
		}
	}
}
