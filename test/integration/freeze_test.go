package integration

import (
	"errors"
	"flag"
	"os"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

var refreeze = flag.Bool("refreeze", false, "replace the frozen volumes of format 2, which is for before its release only")

// storeEveryKind fills a mount with the files that the frozen volume of format 1 has.
func storeEveryKind(t *testing.T, v *harness.Volume) {
	t.Helper()
	const (
		accessACL  = "\x02\x00\x00\x00" + "\x01\x00\x06\x00\xff\xff\xff\xff" + "\x02\x00\x06\x00\xe8\x03\x00\x00" + "\x04\x00\x04\x00\xff\xff\xff\xff" + "\x10\x00\x06\x00\xff\xff\xff\xff" + "\x20\x00\x04\x00\xff\xff\xff\xff"
		defaultACL = "\x02\x00\x00\x00" + "\x01\x00\x07\x00\xff\xff\xff\xff" + "\x04\x00\x05\x00\xff\xff\xff\xff" + "\x08\x00\x05\x00\x64\x00\x00\x00" + "\x10\x00\x05\x00\xff\xff\xff\xff" + "\x20\x00\x05\x00\xff\xff\xff\xff"
	)
	v.Sh(`cd mnt; umask 022
		mkdir dir; mkdir -m 1777 dir/empty; seq 2000 > dir/text; : > empty
		ln dir/text hardlink; ln -s dir/text symlink; mkfifo fifo; mknod char c 1 3; mknod block b 259 70000
		truncate -s 3000000 sparse; echo across two chunks | dd of=sparse bs=1 seek=1048570 conv=notrunc status=none
		echo '#!/bin/sh' > setuid; chown 1000:100 setuid; chmod 4755 setuid; touch -d @-14182939.876543211 setuid
		echo bytes > $'not utf-8 \xff\n'; echo long > "$(printf 'n%.0s' {1..255})"
		echo attributes > attrs; echo first version > changed; echo removed later > removed`)
	harness.Check(t, errors.Join(
		unix.Mknod(v.At("socket"), unix.S_IFSOCK|0o755, 0),
		unix.Setxattr(v.At("attrs"), "user.note", []byte("hello"), 0),
		unix.Setxattr(v.At("attrs"), "system.posix_acl_access", []byte(accessACL), 0),
		unix.Setxattr(v.At("dir"), "system.posix_acl_default", []byte(defaultACL), 0),
	))
	text, err := os.Open(v.At("dir", "text"))
	harness.Check(t, err)
	defer text.Close()
	clone, err := os.Create(v.At("clone"))
	harness.Check(t, err)
	defer clone.Close()
	_, err = unix.CopyFileRange(int(text.Fd()), nil, int(clone.Fd()), nil, 5000, 0)
	harness.Check(t, err)
}

// remake returns a new volume like f, unmounted, and its listing.
func (f frozen) remake(t *testing.T) (*harness.Volume, string) {
	t.Helper()
	v := harness.Prepare(t, harness.Options{Nodes: 8, Plain: true})
	flags := withPassfile(t, v, f.passphrase)
	v.WriteConfig(v.Config, v.Nodes, `"code": {"local": "zigzag", "group_data": 2, "group_parity": 2, "dimension": 3, "exposed_nodes": 1}`)
	v.Must(append([]string{"init", v.Config, "--format", "2"}, flags...)...)
	v.Mount(flags...)
	// A compaction moves small files from the journal into a new data segment, and
	// later ones leave that alone if the files nearly fill its stripes.
	const nearlyAStripe = 24_000
	for i := range 3 {
		harness.Check(t, harness.WriteRandom(v.At("random"+strconv.Itoa(i)), uint64(i), nearlyAStripe))
		v.Must("compact", v.Config)
	}
	storeEveryKind(t, v)
	v.Sh(`cd mnt; lrcfs snapshot create ../vol.json before
		echo second version > changed; rm removed; lrcfs compact ../vol.json
		seq 400 > 'after the checkpoint'; mv empty dir/moved`)
	listing := formatListing(t, v)
	v.Unmount()
	return v, listing
}

// The recipe also runs without -refreeze, so that it keeps working.
func TestFreezing(t *testing.T) {
	t.Parallel()
	for _, f := range []frozen{frozenFormat2, frozenLocked} {
		t.Run(f.name, func(t *testing.T) {
			t.Parallel()
			// Turns follow from the clock, and one in four leaves each node in its own role.
			var err error
			for range 30 {
				v, listing := f.remake(t)
				d := formatDecoded(t, v, f.version, f.passphrase, listing)
				if !*refreeze {
					return
				}
				if err = showsEveryFeature(t, d); err == nil {
					f.replace(t, v, listing)
					return
				}
			}
			t.Fatal(err)
		})
	}
}

func (f frozen) replace(t *testing.T, v *harness.Volume, listing string) {
	t.Helper()
	if f.version == 1 {
		t.Fatal("format 1 is released, and its volume must never be made anew")
	}
	v.Sh("rm -f nodes/*/lrcfs-lock")
	harness.Check(t, os.RemoveAll(f.path("nodes")))
	harness.Check(t, os.CopyFS(f.path("nodes"), os.DirFS(v.Path("nodes"))))
	harness.Check(t, os.WriteFile(f.path("files.txt"), []byte(listing), 0o644))
}
