package integration

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/test/harness"
)

// requireHidden looks for the passphrases, also as JSON or a dump would give their bytes.
func requireHidden(t *testing.T, where string, content []byte) {
	t.Helper()
	for _, passphrase := range []string{firstPassphrase, secondPassphrase} {
		start := []byte(passphrase[:12])
		for _, form := range []string{string(start), base64.StdEncoding.EncodeToString(start), hex.EncodeToString(start)} {
			if bytes.Contains(content, []byte(form)) {
				t.Errorf("%s shows a passphrase, as %q", where, form)
			}
		}
	}
}

// requireHiddenInProcess looks at what ps can show of the mount.
func requireHiddenInProcess(t *testing.T, v *harness.Volume) {
	t.Helper()
	for _, name := range []string{"cmdline", "environ"} {
		content, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", v.Status().PID, name))
		if err != nil || len(content) == 0 {
			t.Fatalf("the mount's %s has %d bytes (%v)", name, len(content), err)
		}
		requireHidden(t, name, content)
	}
}

func TestBackgroundMountTakesThePassphraseFromAnywhereAndShowsItNowhere(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, harness.Options{Nodes: 4, Plain: true, Memory: true, Ordinary: true})
	g.Unmount()
	g.Env = []string{"LRCFS_LOG=debug", "FIRST=" + g.first, "SECOND=" + g.second}
	harness.Check(t, os.Rename(writePassfile(t, g.Volume, firstPassphrase), g.Path("keys", "passphrase")))
	for _, script := range []string{
		`lrcfs mount vol.json mnt --passfile "keys/${FIRST##*/}"`,
		`lrcfs mount vol.json mnt -o "ro,passfile=$FIRST"`,
		`cat "$FIRST" | lrcfs mount vol.json mnt --passfile /dev/stdin`,
		`lrcfs mount vol.json mnt --passfile <(tr -d '\n' <"$FIRST")`,
		`CREDENTIALS_DIRECTORY=$PWD/keys lrcfs mount vol.json mnt`,
	} {
		mountInBackground(t, g.Volume, script+" 2>>said")
		wantOutput(t, g.Sh("cat mnt/file"), "kept\n")
		requireHiddenInProcess(t, g.Volume)
		g.Must("unmount", g.Mnt)
	}

	mountInBackground(t, g.Volume, `lrcfs mount vol.json mnt --passfile "$FIRST" 2>>said`)
	g.Sh(`exec >>said 2>&1
		if lrcfs passphrase vol.json --passfile "$SECOND" --remove; then exit 1; fi
		lrcfs passphrase vol.json --passfile "$FIRST" --new-passfile "$SECOND"
		lrcfs refresh vol.json
		lrcfs status vol.json --json
		lrcfs unmount mnt
		if lrcfs mount vol.json mnt --passfile "$FIRST"; then exit 1; fi
		CREDENTIALS_DIRECTORY=$PWD/keys lrcfs scrub vol.json --passfile "$SECOND"
		grep -q 'scrub ended' said # which it logs only if told to`)
	harness.Check(t, os.RemoveAll(g.Path("keys")))
	harness.Check(t, filepath.WalkDir(g.Dir, func(path string, e fs.DirEntry, err error) error {
		if err != nil || !e.Type().IsRegular() {
			return err
		}
		content, err := os.ReadFile(path)
		requireHidden(t, path, content)
		return err
	}))
}

// This is how the systemd unit mounts, with LoadCredential.
func TestForegroundMountTakesACredential(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, fourNodes)
	g.Unmount()
	g.Env = []string{"CREDENTIALS_DIRECTORY=" + g.Path("keys")}
	if err := g.TryMount(); err == nil || !strings.Contains(err.Error(), saysLocked) {
		t.Fatalf("with only other credentials: %v", err)
	}
	harness.Check(t, os.Rename(g.first, g.Path("keys", "passphrase")))
	g.Mount()
	wantOutput(t, g.Sh("cat mnt/file"), "kept\n")
	requireHiddenInProcess(t, g.Volume)
}

func TestFstabNamesThePassfile(t *testing.T) {
	t.Parallel()
	for name, links := range map[string]string{"our helper": bothMountHelpers, "mount.fuse": "bin/lrcfs"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGuarded(t, fourNodes)
			g.Unmount()
			g.Env = []string{"FIRST=" + g.first, "SECOND=" + g.second}
			withMountHelpers(t, g.Volume, links, `
				echo "$PWD/vol.json $PWD/mnt fuse.lrcfs nofail,passfile=$FIRST,noatime 0 0" > fstab
				mount "$PWD/mnt"
				grep -q kept mnt/file
				lrcfs unmount mnt
				exits 32 mount -t fuse.lrcfs "$PWD/vol.json" mnt
				grep -q passfile=FILE said
				exits 32 mount -t fuse.lrcfs -o "passfile=$SECOND" "$PWD/vol.json" mnt
				grep -q 'passphrase is wrong' said
				exits 1 mount -t fuse.lrcfs -o passfile=/absent "$PWD/vol.json" mnt
				grep -q /absent said
				exits 32 mountpoint mnt`)
		})
	}
}
