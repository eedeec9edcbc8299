// Package sftptest runs OpenSSH's server on loopback for tests, behind a relay that can
// cut, stall and slow its links. It needs root, as the server does.
package sftptest

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/lrcfs/lrcfs/test/relay"
)

// A Server lets the current user in, with a key that opens nothing else.
type Server struct {
	*relay.Relay
	t   testing.TB
	dir string
}

// New starts a server that lasts as long as the test. Flags go to its SFTP subsystem.
func New(t testing.TB, flags ...string) *Server {
	t.Helper()
	s := &Server{t: t, dir: t.TempDir()}
	at := func(name string) string { return filepath.Join(s.dir, name) }
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, key := range []string{"host", "user"} {
		check(exec.Command("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", at(key)).Run())
	}
	hostKey, err := os.ReadFile(at("host.pub"))
	check(err)
	check(errors.Join(
		os.MkdirAll("/run/sshd", 0o755), // the server insists on it
		os.WriteFile(at("sshd_config"), fmt.Appendf(nil, serverConfig, at("host"), at("user.pub"), strings.Join(flags, " ")), 0o600),
		os.WriteFile(at("known_hosts"), append([]byte("test "), hostKey...), 0o600),
		os.WriteFile(at("ssh_config"), fmt.Appendf(nil, clientConfig, at("user"), at("known_hosts")), 0o600),
		os.Mkdir(at("bin"), 0o755),
		os.WriteFile(at("bin/ssh"), fmt.Appendf(nil, "#!/bin/sh\nexec /usr/bin/ssh -F '%s' \"$@\"\n", at("ssh_config")), 0o755),
	))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	var sessions sync.WaitGroup
	sessions.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			sessions.Go(func() { s.serve(conn.(*net.TCPConn)) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		sessions.Wait()
	})
	s.Relay = relay.New(t, listener.Addr().String())
	return s
}

// serve runs the server as inetd would, so that it ends with its connection.
func (s *Server) serve(conn *net.TCPConn) {
	socket, err := conn.File()
	_ = conn.Close()
	if err != nil {
		return
	}
	server := exec.Command("/usr/sbin/sshd", "-i", "-e", "-f", filepath.Join(s.dir, "sshd_config"))
	server.Stdin, server.Stdout = socket, socket
	err = server.Start()
	_ = socket.Close()
	if err == nil {
		_ = server.Wait() // the client tells of any failure
	}
}

const serverConfig = `HostKey %s
AuthorizedKeysFile %s
Subsystem sftp internal-sftp %s
ForceCommand internal-sftp %[3]s
StrictModes no
UsePAM no
PasswordAuthentication no
KbdInteractiveAuthentication no
`

const clientConfig = `IdentityFile %s
IdentitiesOnly yes
IdentityAgent none
UserKnownHostsFile %s
GlobalKnownHostsFile /dev/null
HostKeyAlias test
KexAlgorithms curve25519-sha256
Ciphers aes128-gcm@openssh.com
`

// Path is a PATH whose ssh has the key, and knows the server.
func (s *Server) Path() string { return s.Bin() + ":" + os.Getenv("PATH") }

// Trust lets this server's ssh into another too.
func (s *Server) Trust(other *Server) {
	s.t.Helper()
	for _, name := range []string{"host", "user.pub"} {
		key, err := os.ReadFile(filepath.Join(s.dir, name))
		if err = errors.Join(err, os.WriteFile(filepath.Join(other.dir, name), key, 0o600)); err != nil {
			s.t.Fatal(err)
		}
	}
	_ = os.Remove(filepath.Join(other.dir, "host.pub")) // it no longer matches
}

// Bin is the directory of that ssh.
func (s *Server) Bin() string { return filepath.Join(s.dir, "bin") }

// Location returns the location of a node in a directory.
func (s *Server) Location(dir string) string {
	name := "root"
	if u, err := user.Current(); err == nil {
		name = u.Username
	}
	return "sftp://" + name + "@" + s.Address() + dir
}
