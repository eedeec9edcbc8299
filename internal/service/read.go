package service

import (
	"context"

	"github.com/lrcfs/lrcfs/fs"
	"github.com/lrcfs/lrcfs/internal/volume"
)

// Reading defines an operation that only reads files, and has every holder of a
// volume answer it from then on. Call it to initialize a package's variable.
func Reading[Req, Res any](name string, read func(v *volume.Volume, salvaged bool, req Req) (Res, error)) Operation[Req, Res] {
	op := Operation[Req, Res]{name: name, run: func(s *service, _ context.Context, req Req, _ Report) (Res, error) {
		return read(volume.Peek(s.ledger, s.log), s.salvaging, req)
	}}
	operations, sharing = append(operations, op.register), append(sharing, name)
	return op
}

// Share opens the volume for reading, or fails with control.ErrTaken, and answers
// other readers too. use gets a function that runs the operation in this process.
// It must return once its context ends, as when another needs the volume for more.
func (op Operation[Req, Res]) Share(ctx context.Context, c Caller, salvage bool, use func(context.Context, func(Req) (Res, error))) error {
	o := MountOptions{FS: fs.Options{ReadOnly: true}, Log: c.Log, Salvage: salvage}.openOptions()
	o.ledger.Manual = true
	return c.keep(ctx, o, sharesTurn, func(ctx context.Context, s *service) {
		use(ctx, func(req Req) (Res, error) { return op.run(s, ctx, req, nil) })
	})
}
