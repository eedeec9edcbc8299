package service

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/fs"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/internal/volume"
)

// A Report is told how far a long operation has got.
type Report = func(control.Progress)

// A UsageError is the caller's mistake.
type UsageError = control.UsageError

// None is the request or result of an operation that has none.
type None struct{}

// An Operation works alike on a mounted volume and an unmounted one.
type Operation[Req, Res any] struct {
	name    string
	partial bool // it can do something even if the volume is unavailable
	keyless bool // it needs all but the passphrase, which partial implies
	keyed   bool // it is partial, but does more with the passphrase
	shallow bool // it needs only the nodes' identities
	looks   bool // it changes nothing
	alerts  bool // on_event hears what it finds, also without a mount
	// listFor, unless zero, lets it go without the listings of a large volume after so long.
	listFor time.Duration
	run     func(s *service, ctx context.Context, req Req, report Report) (Res, error)
}

// A Caller says which volume an operation is for, and where it reports.
type Caller struct {
	Config     *config.Config
	Log        zerolog.Logger
	Report     Report // may be nil
	Passphrase []byte // used only if this process has to open the volume
}

// Do has the process that holds the volume run the operation, or else opens
// the volume for just that long.
func (op Operation[Req, Res]) Do(ctx context.Context, c Caller, req Req) (Res, error) {
	if c.Report == nil {
		c.Report = func(control.Progress) {}
	}
	res, server, err := op.askOrTake(ctx, c, req)
	if server == nil {
		return res, err
	}
	// Others may look on, and wait their turn for anything else.
	o, admits := openOptions{ledger: ledger.Options{Manual: true}, identitiesOnly: op.shallow, looksOnly: op.looks, listFor: op.listFor}, sharesTurn
	if op.shallow {
		admits = func(string) bool { return false }
	}
	err = c.serveDuring(ctx, server, o, admits, func() {}, func(s *service) (err error) {
		if op.alerts {
			defer background(s.newAlerts(commandGrace))()
		}
		res, err = op.call(ctx, s, req, c.Report)
		return err
	})
	return res, err
}

// askOrTake returns the holder's answer or, once there is no holder, the volume's address.
func (op Operation[Req, Res]) askOrTake(ctx context.Context, c Caller, req Req) (Res, *control.Server, error) {
	for ; ; time.Sleep(10 * time.Millisecond) {
		res, err := op.Ask(ctx, c, req)
		if !control.Nobody(err) {
			return res, nil, err
		}
		server, err := control.Listen(control.VolumeAddress(c.Config.Index))
		if !errors.Is(err, control.ErrTaken) {
			return res, server, err
		}
	}
}

// A request says which volume it is for. The address tells only the index, and a
// configuration that was copied for a second volume may name the first one's.
type request[Req any] struct {
	Places        []string
	HasPassphrase bool
	Body          Req
}

// places lists a volume's configuration file and nodes, as JSON can carry them.
func places(cfg *config.Config) []string {
	list := []string{text.Unicode(cfg.Path)}
	for _, location := range cfg.Nodes {
		list = append(list, text.Unicode(location))
	}
	return list
}

// Ask is Do, but never opens the volume. If no process has, the error satisfies [control.Nobody].
func (op Operation[Req, Res]) Ask(ctx context.Context, c Caller, req Req) (Res, error) {
	call := request[Req]{places(c.Config), len(c.Passphrase) > 0, req}
	return control.Call[request[Req], Res](ctx, control.VolumeAddress(c.Config.Index), op.name, call, c.Report)
}

// checkPlaces refuses a caller whose configuration has nothing in common with ours.
func (s *service) checkPlaces(theirs []string) error {
	cfg := s.config.Load()
	if slices.ContainsFunc(places(cfg), func(place string) bool { return slices.Contains(theirs, place) }) {
		return nil
	}
	return UsageError(fmt.Sprintf("the index %q is in use by the volume of %q; give each volume an index of its own", cfg.Index, cfg.Path))
}

// serveDuring opens the volume, and answers the calls that admits lets in while work
// runs. It calls makeWay for each call that it turns away.
func (c Caller) serveDuring(
	ctx context.Context, server *control.Server, o openOptions, admits func(name string) bool, makeWay func(), work func(*service) error,
) error {
	defer server.Close()
	cfg, err := config.Load(c.Config.Path) // a reshape may have ended while we waited
	if err != nil {
		return err
	}
	o.passphrase = c.Passphrase
	s, err := open(ctx, cfg, c.Log, o)
	if err != nil {
		return err
	}
	s.makeWay = makeWay
	s.serve(server, admits)
	err = work(s)
	server.Drain()
	return errors.Join(err, s.close())
}

// keep opens the volume, or fails with control.ErrTaken. The context of work ends
// with ctx, or at the first call that admits turns away, so as to make way for it.
func (c Caller) keep(ctx context.Context, o openOptions, admits func(name string) bool, work func(context.Context, *service) error) error {
	server, err := control.Listen(control.VolumeAddress(c.Config.Index))
	if err != nil {
		return err
	}
	ctx, makeWay := context.WithCancel(ctx)
	defer makeWay()
	return c.serveDuring(ctx, server, o, admits, makeWay, func(s *service) error { return work(ctx, s) })
}

// lockedOut reports whether the operation needs a passphrase that s was not given.
func (op Operation[Req, Res]) lockedOut(s *service) bool {
	return s.locked() && !op.partial && !op.keyless
}

func (op Operation[Req, Res]) call(ctx context.Context, s *service, req Req, report Report) (res Res, err error) {
	if s.unavailable != nil && !s.locked() && !op.partial || op.lockedOut(s) {
		return res, s.unavailable
	}
	if op.listFor == 0 && !op.shallow && s.ledger != nil && !s.fleet.Listed() {
		report(control.Progress{Task: "listing the nodes"})
		s.fleet.AwaitListings(ctx)
	}
	return op.run(s, ctx, req, report)
}

// register answers the operation while admits says so. Other calls are held
// until this process has let go of the volume, and are then made afresh.
func (op Operation[Req, Res]) register(server *control.Server, s *service, admits func(name string) bool) {
	control.Handle(server, op.name, func(ctx context.Context, req request[Req], report Report) (res Res, err error) {
		if err := s.checkPlaces(req.Places); err != nil {
			return res, err
		}
		// A caller that is locked out here may have the passphrase, or can ask for it.
		callerDoesBetter := op.lockedOut(s) || op.keyed && s.locked() && req.HasPassphrase
		if !admits(op.name) || callerDoesBetter {
			s.makeWay()
			<-ctx.Done()
			return res, ctx.Err()
		}
		return op.call(ctx, s, req.Body, report)
	})
}

// operations are those that a holder answers.
var operations = []func(*control.Server, *service, func(string) bool){
	Status.register, Repair.register, Scrub.register, Compact.register,
	Detach.register, Attach.register,
	CreateSnapshot.register, SnapshotNow.register, DeleteSnapshot.register, ListSnapshots.register,
	PlanReshape.register, Reshape.register, Refresh.register, StoredLayout.register, claim.register,
	identify.register, beginHold.register, listStored.register,
	Upgrade.register, SetPassphrase.register, StoredForm.register,
}

func (s *service) serve(server *control.Server, admits func(name string) bool) {
	for _, register := range operations {
		register(server, s, admits)
	}
	server.Serve()
}

// Reading defines an operation that only reads files, and has every holder of a
// volume answer it from then on. Call it to initialize a package's variable.
func Reading[Req, Res any](name string, read func(v *volume.Volume, epoch uint64, salvaged bool, req Req) (Res, error)) Operation[Req, Res] {
	op := Operation[Req, Res]{name: name, listFor: aMoment, run: func(s *service, _ context.Context, req Req, _ Report) (Res, error) {
		return read(volume.Peek(s.ledger, s.log), s.fleet.Roster().Epoch, s.salvaging, req)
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
	return c.keep(ctx, o, sharesTurn, func(ctx context.Context, s *service) error {
		if s.unavailable != nil {
			return s.unavailable
		}
		s.fleet.Watch(ctx) // or a node that has been away once would stay so
		use(ctx, func(req Req) (Res, error) { return op.run(s, ctx, req, nil) })
		return nil
	})
}
