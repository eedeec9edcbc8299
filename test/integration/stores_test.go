package integration

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/internal/node/s3"
	"github.com/lrcfs/lrcfs/internal/node/sftp/sftptest"
	"github.com/lrcfs/lrcfs/test/await"
	"github.com/lrcfs/lrcfs/test/harness"
	"github.com/lrcfs/lrcfs/test/relay"
)

var storePrograms = flag.String("stores", "", "a directory with garage, minio and rclone; make test-stores sets it")

// Garage wants keys of this form. They open nothing but the stores that a test has started.
const (
	storeKey    = "GK0123456789abcdef01234567"
	storeSecret = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"
	storeBucket = "lrcfs"
)

// A realStore is a server of its makers' own, on loopback.
type realStore struct {
	t            *testing.T
	dir, address string
	command      []string
	server       *exec.Cmd
	client       *minio.Client
}

func freeAddress(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Check(t, err)
	defer l.Close()
	return l.Addr().String()
}

const garageConfig = `metadata_dir = "meta"
data_dir = "data"
replication_factor = 1
metadata_fsync = true
data_fsync = true
rpc_secret = %q
rpc_bind_addr = %[2]q
rpc_public_addr = %[2]q
[s3_api]
s3_region = "us-east-1"
api_bind_addr = %[3]q
`

func startStore(t *testing.T, program string) *realStore {
	s := &realStore{t: t, dir: t.TempDir(), address: freeAddress(t)}
	s.command = map[string][]string{
		"garage": {"garage", "server"},
		"minio":  {"minio", "server", "--address", s.address, "--console-address", freeAddress(t), "data"},
		"rclone": {"rclone", "serve", "s3", "--addr", s.address, "--auth-key", storeKey + "," + storeSecret, "data"},
	}[program]
	harness.Check(t, os.Mkdir(filepath.Join(s.dir, "data"), 0o755))
	harness.Check(t, os.WriteFile(filepath.Join(s.dir, "garage.toml"), fmt.Appendf(nil, garageConfig, storeSecret, freeAddress(t), s.address), 0o600))
	s.start()
	t.Cleanup(s.stop)
	if program == "garage" {
		id, _, _ := strings.Cut(s.run("garage", "node", "id", "-q"), "@")
		s.run("garage", "layout", "assign", "-z", "here", "-c", "10G", id)
		s.run("garage", "layout", "apply", "--version", "1")
		s.run("garage", "key", "import", "--yes", storeKey, storeSecret)
		s.run("garage", "key", "allow", "--create-bucket", storeKey)
	}
	var err error
	s.client, err = minio.New(s.address, &minio.Options{Creds: credentials.NewStaticV4(storeKey, storeSecret, ""), Region: "us-east-1"})
	harness.Check(t, err)
	harness.Check(t, s.client.MakeBucket(context.Background(), storeBucket, minio.MakeBucketOptions{}))
	return s
}

func (s *realStore) prepare(words ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(*storePrograms, words[0]), words[1:]...)
	cmd.Dir = s.dir
	cmd.Env = []string{
		"HOME=" + s.dir, "GARAGE_CONFIG_FILE=garage.toml", "MINIO_ROOT_USER=" + storeKey, "MINIO_ROOT_PASSWORD=" + storeSecret,
		"MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_CALLHOME_ENABLE=off",
	}
	return cmd
}

func (s *realStore) run(words ...string) string {
	out, err := s.prepare(words...).Output()
	if exit, failed := errors.AsType[*exec.ExitError](err); failed {
		s.t.Fatalf("%v: %s", words, exit.Stderr)
	}
	harness.Check(s.t, err)
	return string(out)
}

func (s *realStore) start() {
	s.server = s.prepare(s.command...)
	harness.Check(s.t, s.server.Start())
	await.Until(s.t, "the store to listen", func() bool {
		conn, err := net.Dial("tcp", s.address)
		return err == nil && conn.Close() == nil
	})
}

func (s *realStore) stop() {
	_ = s.server.Process.Signal(syscall.SIGKILL) // it may have been stopped already
	_ = s.server.Wait()
}

func (s *realStore) location(prefix string) string {
	return "s3://" + storeBucket + "/" + prefix + "?endpoint=http://" + s.address
}

func (s *realStore) empty() {
	ctx := context.Background()
	for o := range s.client.ListObjectsIter(ctx, storeBucket, minio.ListObjectsOptions{Prefix: "node/", Recursive: true}) {
		harness.Check(s.t, errors.Join(o.Err, s.client.RemoveObject(ctx, storeBucket, o.Key, minio.RemoveObjectOptions{})))
	}
}

func TestRealStores(t *testing.T) {
	if *storePrograms == "" {
		t.Skip("make test-stores installs the servers")
	}
	keys := map[string]string{"AWS_ACCESS_KEY_ID": storeKey, "AWS_SECRET_ACCESS_KEY": storeSecret}
	// A way is how one node can be lost.
	type way struct{ away, back, destroy func() }
	var ways []way
	var nodes []string
	for _, program := range []string{"garage", "minio", "rclone"} {
		s := startStore(t, program)
		ways, nodes = append(ways, way{s.stop, s.start, s.empty}), append(nodes, s.location("node"))
		t.Run(program, func(t *testing.T) {
			nodetest.Contract(t, func(t *testing.T) node.Node {
				if program == "rclone" && strings.HasSuffix(t.Name(), "/Concurrency") {
					t.Skip("rclone overwrites an object in place, so a read can meet half of it; docs/remote.md says what follows")
				}
				n, err := s3.New(s.location(rand.Text()), s3.Options{
					Getenv: func(name string) string { return keys[name] }, Identity: "lrcfs-node", Release1: func([]byte) bool { return false },
				})
				harness.Check(t, err)
				return n
			})
		})
	}
	ssh := sftptest.New(t)
	v := harness.Prepare(t, harness.Options{Plain: true, Deadline: 15 * time.Minute})
	v.Env = []string{v.PathWith(ssh.Bin()), "AWS_ACCESS_KEY_ID=" + storeKey, "AWS_SECRET_ACCESS_KEY=" + storeSecret}
	sh := func(script string) func() { return func() { v.Sh(script) } }
	plug, unplug := sh("mkdir -p disk local; mount --bind disk local"), sh("umount -l local")
	plug()
	t.Cleanup(unplug)
	nodes = append(nodes, ssh.Location(v.Path("far")), v.Path("local", "node"))
	ways = append(ways,
		way{func() { ssh.Set(relay.Weather{Down: true}) }, func() { ssh.Set(relay.Weather{}) }, sh("rm -r far")},
		way{unplug, plug, sh("rm -r local/node")})

	v.Must(append([]string{"init", v.Config}, nodes...)...)
	v.Mount()
	harness.Fill(t, v.At("tree"), 1, 40)
	for i, way := range ways {
		way.away()
		v.Await("the node is offline", func() bool { return v.Status().Nodes[i].State == fleet.Offline })
		harness.Check(t, harness.WriteRandom(v.At(fmt.Sprint("without", i)), uint64(i), 20<<20))
		want := harness.Scan(t, v.Mnt)
		v.Remount()
		want.Verify(t, v.Mnt)
		way.back()
		v.Must("status", v.Config, "--wait", "3m")

		v.Unmount()
		way.destroy()
		v.Sh("rm -r vol.index")
		v.Mount()
		want.Verify(t, v.Mnt)
		v.AwaitHealth()
		v.CleanScrub()
		t.Logf("%s was away, and then destroyed and rebuilt", nodes[i])
	}
	want := harness.Scan(t, v.Mnt)
	v.Must("refresh", v.Config)
	v.Kill()
	v.Mount()
	want.Verify(t, v.Mnt)
}
