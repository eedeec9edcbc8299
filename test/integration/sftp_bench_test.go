package integration

import (
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lrcfs/lrcfs/internal/node/sftp/sftptest"
	"github.com/lrcfs/lrcfs/test/harness"
	"github.com/lrcfs/lrcfs/test/relay"
)

var sftpMebibytes = flag.Int64("sftp-mib", 512, "size of the file in BenchmarkSFTP")

// runSFTP times OpenSSH's own client, one for each node and all at once, less their logging in.
func runSFTP(b *testing.B, v remoteVolume, server *sftptest.Server, nodes []int, command string) time.Duration {
	run := func(command string) time.Duration {
		start := time.Now()
		var g errgroup.Group
		for _, i := range nodes {
			cmd := v.Command("sftp", "-q", "-f", "-b", "-", "-S", server.Bin()+"/ssh", server.Location(""))
			cmd.Stdin = strings.NewReader(strings.NewReplacer("NODE", v.Path("nodes", fmt.Sprint(i)), "COPY", v.Path(fmt.Sprint("copy", i))).Replace(command))
			g.Go(cmd.Run)
		}
		harness.Check(b, g.Wait())
		return time.Since(start)
	}
	defer v.Sh("rm -rf copy*")
	return run(command) - run("")
}

// BenchmarkSFTP compares a file's way to and from ten nodes, 20 ms away, with that of its shares by sftp.
func BenchmarkSFTP(b *testing.B) {
	size := *sftpMebibytes << 20
	var ours, theirs [2]time.Duration
	for b.Loop() {
		v, server := overSSH(b, harness.Options{Plain: true, Memory: true})
		harness.Check(b, harness.WriteRandom(v.Path("source"), 1, size))
		v.Init()
		v.Mount()
		server.Set(relay.Weather{Delay: 20 * time.Millisecond})
		start := time.Now()
		v.Sh("dd if=source of=mnt/large bs=1M conv=fsync status=none")
		ours[0] += time.Since(start)
		v.Remount()
		start = time.Now()
		v.Sh("dd if=mnt/large of=/dev/null bs=1M status=none")
		ours[1] += time.Since(start)
		v.Sh("cmp source mnt/large")
		v.Unmount()
		theirs[0] += runSFTP(b, v, server, []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9}, "put -r NODE COPY")
		theirs[1] += runSFTP(b, v, server, []int{1, 2, 5, 6}, "get -r NODE COPY") // those that a read uses
		v.Sh("rm -r source nodes")
	}
	b.ReportMetric(0, "ns/op")
	for i, way := range []string{"write", "read"} {
		ratio := theirs[i].Seconds() / ours[i].Seconds()
		b.ReportMetric(float64(*sftpMebibytes)*float64(b.N)/ours[i].Seconds(), way+"-MiB/s")
		b.ReportMetric(ratio, way+"-ratio")
		if ratio < 0.7 {
			b.Errorf("a %s runs at %.2f of the rate of sftp", way, ratio)
		}
	}
}
