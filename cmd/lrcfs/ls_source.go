package main

import (
	"context"
	"errors"
	"io/fs"
	"path"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs"
)

// A source is the tree that ls and get read.
type source struct {
	snapshot string
	salvage  bool
}

func (s *source) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&s.snapshot, "snapshot", "", "read the snapshot of this `NAME`")
	cmd.Flags().BoolVar(&s.salvage, "salvage", false, "read what is left of a damaged volume")
}

// read runs use on the tree. An interrupt makes every call on it fail.
func (s *source) read(cmd *cobra.Command, config string, use func(fs.FS) error) error {
	ctx := cmd.Context()
	var v *lrcfs.Volume
	err := passphraseOf(cmd).use(ctx, func(passphrase []byte) (err error) {
		v, err = lrcfs.Open(ctx, config, lrcfs.Options{ReadOnly: true, Salvage: s.salvage, Passphrase: passphrase, Log: newLog(zerolog.WarnLevel)})
		return err
	})
	if err != nil {
		return err
	}
	defer v.Close()
	defer context.AfterFunc(ctx, func() { _ = v.Close() })()
	tree := v.FS()
	if cmd.Flags().Changed("snapshot") { // an unset variable must not mean the live files
		tree, err = v.Snapshot(s.snapshot)
	}
	if err == nil {
		err = use(tree)
	}
	if errors.Is(err, fs.ErrClosed) && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}

// inVolume turns a path as it was typed into a name for an fs.FS.
func inVolume(typed string) string { return path.Join(".", path.Clean("/"+typed)) }
