package main

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// GlusterFS refuses bricks on a host that is called localhost or 127.0.0.1.
	glusterHost = "bench"
	glusterd    = `volume management
    type mgmt/glusterd
    option working-directory /var/lib/glusterd
    option transport-type socket
    option transport.socket.bind-address 127.0.0.1
    option transport.socket.listen-port 24007
    option ping-timeout 0
    option event-threads 1
end-volume
`
)

// startGlusterd runs a daemon whose state is private to our mount namespace.
func startGlusterd(dir string) {
	run("ip", "link", "set", "lo", "up")
	hosts, volfile := filepath.Join(dir, "hosts"), filepath.Join(dir, "glusterd.vol")
	check(os.WriteFile(hosts, []byte("127.0.0.1 localhost "+glusterHost+" "+must(os.Hostname())+"\n"), 0o644))
	check(unix.Mount(hosts, "/etc/hosts", "", unix.MS_BIND, ""))
	for _, private := range []string{"/var/lib/glusterd", "/var/log/glusterfs", "/run"} {
		mountTmpfs(private)
	}
	check(os.WriteFile(volfile, []byte(glusterd), 0o644))
	run("glusterd", "--volfile", volfile)
}

type gluster struct{}

func (gluster) name() string { return "GlusterFS" }

func (gluster) volume(verb string, args ...string) {
	run("gluster", append([]string{"--mode=script", "volume", verb, "bench"}, args...)...)
}

func (gluster) brick(h home, i int) string { return glusterHost + ":" + h.node(i) }

func (g gluster) create(h home) {
	args := []string{"disperse", fmt.Sprint(nodes), "redundancy", "3"}
	for i := range nodes {
		check(os.MkdirAll(h.node(i), 0o755))
		args = append(args, g.brick(h, i))
	}
	g.volume("create", append(args, "force")...)
	g.volume("start")
}

func (gluster) mount(h home) {
	run("glusterfs", "--volfile-server", "127.0.0.1", "--volfile-id", "bench", h.mnt())
	await("GlusterFS to mount", func() bool {
		_, err := os.ReadDir(h.mnt())
		return err == nil
	})
}

func (gluster) unmount(h home) { check(unix.Unmount(h.mnt(), 0)) }

func (g gluster) destroy() {
	g.volume("stop")
	g.volume("delete")
}

func (g gluster) lose(h home) {
	g.volume("set", "cluster.disperse-self-heal-daemon", "disable")
	g.volume("reset-brick", g.brick(h, 1), "start")
	check(os.RemoveAll(h.node(1)))
	check(os.Mkdir(h.node(1), 0o755))
	g.volume("reset-brick", g.brick(h, 1), g.brick(h, 1), "commit", "force")
}

// begin leaves out the seconds that the daemon takes to get going. At times it
// overlooks that the brick is empty, and must be told to search.
func (g gluster) begin(h home) {
	g.volume("set", "cluster.disperse-self-heal-daemon", "enable")
	enabled, search := time.Now(), sync.OnceFunc(func() { g.volume("heal", "full") })
	await("GlusterFS to start healing", func() bool {
		if time.Since(enabled) > 15*time.Second {
			search()
		}
		return healed(h) > 0.05
	})
}

func (gluster) finish(h home) { await("GlusterFS to heal", func() bool { return healed(h) > 0.98 }) }

func healed(h home) float64 { return occupied(h.node(1)) / occupied(h.node(0)) }
