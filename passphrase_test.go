package lrcfs_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/lrcfs/lrcfs"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/service"
)

func TestAVolumeWithAPassphrase(t *testing.T) {
	path, ctx := newVolume(t, oneFile), deadline(t)
	cfg, err := config.Load(path)
	check(t, err)
	check(t, failure(service.SetPassphrase.Do(ctx, service.Caller{Config: cfg}, service.PassphraseRequest{New: []byte("right")})))
	wantError(t, "none", failure(lrcfs.Open(ctx, path, lrcfs.Options{})), lrcfs.ErrLocked)
	wantError(t, "none, to salvage", failure(lrcfs.Open(ctx, path, lrcfs.Options{Salvage: true})), lrcfs.ErrLocked)
	wantError(t, "a wrong one", failure(lrcfs.Open(ctx, path, lrcfs.Options{Passphrase: []byte("wrong")})), lrcfs.ErrPassphrase)

	check(t, os.RemoveAll(filepath.Join(filepath.Dir(path), "1")))
	passphrase := []byte("right")
	v := open(t, path, lrcfs.Options{Passphrase: passphrase})
	clear(passphrase) // a careful caller does, and each call below opens the volume anew
	if r, err := v.Repair(ctx); err != nil || r.WrittenBytes == 0 {
		t.Errorf("repair: %+v, %v", r, err)
	}
	if r, err := v.Scrub(ctx); err != nil || r.CheckedBytes == 0 || r.DamagedBlocks != 0 {
		t.Errorf("scrub: %+v, %v", r, err)
	}
	wantContents(t, v.FS(), "f", "contents")
	if s, err := v.Status(ctx); err != nil || s.State != "healthy" || s.Format != 2 || !s.Passphrase || s.UsedBytes == 0 {
		t.Errorf("status: %+v, %v", s, err)
	}
}
