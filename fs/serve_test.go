package fs

import (
	"bufio"
	"fmt"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/internal/volume"
	"github.com/lrcfs/lrcfs/test/isolate"
)

// A process must not use a mount that it serves, so the tests run this binary
// again with these variables set, and it then serves instead of testing.
const (
	dirVariable     = "LRCFS_TEST_SERVE_DIR"
	optionsVariable = "LRCFS_TEST_SERVE_OPTIONS"
)

// testSource has every character that needs escaping on its way to the mount table.
const testSource = `/etc/my vol,ume\.json`

// smallNode is the capacity of each node of a volume that is to be filled.
const smallNode = 6 << 20

// The main thread speaks for the process, so as must never get to run on it.
func init() { runtime.LockOSThread() }

func TestMain(m *testing.M) {
	if os.Getenv(dirVariable) != "" {
		matchAll := func(_, _ string) (bool, error) { return true, nil }
		testing.Main(matchAll, []testing.InternalTest{{Name: "serve", F: serve}}, nil, nil)
	}
	isolate.Main(m)
}

// serve mounts a volume on in-memory nodes, and obeys commands on standard
// input until that ends. It answers each on standard output.
func serve(t *testing.T) {
	rig := ledgertest.New(t)
	check(t, volume.Format(rig.Ledger, uint32(os.Geteuid()), uint32(os.Getegid())))
	v, stop := startServing(t, rig)
	resume := func() {}
	fmt.Println("ok")
	for commands := bufio.NewScanner(os.Stdin); commands.Scan(); fmt.Println("ok") {
		switch command, name, _ := strings.Cut(commands.Text(), " "); command {
		case "remount":
			stop()
			rig.Reopen()
			v, stop = startServing(t, rig)
		case "crash":
			stop()
			rig.Crash()
			v, stop = startServing(t, rig)
		case "snapshot":
			check(t, rig.Ledger.CreateSnapshot(name))
		case "delete-snapshot":
			check(t, rig.Ledger.DeleteSnapshot(name))
		case "small-nodes":
			for _, n := range rig.Nodes {
				n.SetCapacity(smallNode)
			}
			rig.Fleet.Probe(t.Context())
		case "unplug", "plug":
			for _, n := range rig.Nodes {
				n.SetOffline(command == "unplug")
			}
			rig.Fleet.Probe(t.Context())
		case "hang":
			resumed := make(chan struct{})
			resume = sync.OnceFunc(func() { close(resumed) })
			for _, n := range rig.Nodes {
				n.SetHook(func(nodetest.Op) error {
					<-resumed
					return nil
				})
			}
		case "resume":
			resume()
		case "break":
			v.Close() // or its reaper could be the first to trip
			*v = volume.Volume{}
		default:
			t.Fatalf("unknown command %q", command)
		}
	}
	resume()
	stop()
}

func startServing(t *testing.T, rig *ledgertest.Rig) (v *volume.Volume, stop func()) {
	log := zerolog.New(os.Stderr).Level(zerolog.InfoLevel)
	v = must(volume.Open(rig.Ledger, log))(t)
	options := must(ParseOptions(os.Getenv(optionsVariable)))(t)
	options.Source, options.Log = testSource, log
	server := must(Mount(v, os.Getenv(dirVariable), options))(t)
	return v, func() {
		check(t, server.Unmount())
		v.Close()
	}
}
