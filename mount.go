package lrcfs

import (
	"context"
	"errors"

	"github.com/lrcfs/lrcfs/fs"
	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/internal/passfile"
	"github.com/lrcfs/lrcfs/internal/service"
)

// MountOptions configure [Volume.Mount]. The zero value is ready to use.
type MountOptions struct {
	_ extensible

	// Options are as for "lrcfs mount -o", such as "allow_other".
	Options []string
	// Ready, if set, is called in a goroutine of its own once the mount answers.
	Ready func()
}

// Mount serves the volume at dir through FUSE until it is unmounted, ctx ends or
// the volume is closed. It then makes everything durable, and returns nil if that
// worked. Meanwhile it repairs and scrubs the nodes, as every mount does that is
// not salvaging, even a read-only one.
//
// This process must not use dir itself, as it could wait for its own reply. It
// can go on using [Volume.FS].
func (v *Volume) Mount(ctx context.Context, dir string, o MountOptions) error {
	return v.run(ctx, func(ctx context.Context) error {
		if dir == "" {
			return errors.New("the mount point is empty; name a directory")
		}
		options, err := fs.ParseOptions(o.Options...)
		if err != nil {
			return err
		}
		options.ReadOnly = options.ReadOnly || v.options.ReadOnly
		passphrase := v.caller.Passphrase
		if options.Passfile != "" {
			if passphrase, err = passfile.Read(options.Passfile); err != nil {
				return err
			}
		}
		ready := func() {
			if o.Ready != nil {
				go o.Ready() // it may call Close, which waits for us
			}
		}
		return service.Mount(ctx, v.caller.Config, hostfs.Resolve(dir), service.MountOptions{
			FS: options, Log: v.options.Log, Passphrase: passphrase, Salvage: v.options.Salvage, Ready: ready, Embedded: true,
		})
	})
}
