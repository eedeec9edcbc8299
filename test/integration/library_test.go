package integration

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs"
	"github.com/lrcfs/lrcfs/test/harness"
)

const hostVariable = "LRCFS_TEST_HOST"

// A mount needs a process of its own, so the test program can also be one that embeds lrcfs.
func init() {
	if os.Getenv(hostVariable) == "" {
		return
	}
	if err := host(); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
	os.Exit(0)
}

// host obeys a word a line, and answers each with a line.
func host() error {
	v, err := lrcfs.Open(context.Background(), "vol.json", lrcfs.Options{Passphrase: []byte(firstPassphrase)})
	if err != nil {
		return err
	}
	var kept fs.File
	ended := make(chan error, 1)
	for words := bufio.NewScanner(os.Stdin); words.Scan(); {
		switch words.Text() {
		case "mount":
			go func() {
				ended <- v.Mount(context.Background(), "mnt", lrcfs.MountOptions{Ready: func() { fmt.Println("ready") }})
			}()
		case "peek":
			if kept == nil {
				kept, err = v.FS().Open("f")
			}
			first := make([]byte, 1)
			if err == nil {
				_, err = kept.(io.ReaderAt).ReadAt(first, 0)
			}
			fmt.Println(string(first), err)
		case "wait":
			fmt.Println(<-ended)
		case "close":
			fmt.Println(errors.Join(v.Close(), <-ended))
		default:
			contents, err := fs.ReadFile(v.FS(), words.Text())
			fmt.Println(string(contents), err)
		}
	}
	return nil
}

func TestTheLibraryMounts(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 4})
	passfile := writePassfile(t, v, firstPassphrase)
	v.WriteConfig(v.Config, v.Nodes)
	v.Create("--passfile", passfile)
	self, err := os.Executable()
	harness.Check(t, err)
	program := v.Command(self)
	program.Env, program.Stderr = append(program.Env, hostVariable+"=1"), os.Stderr
	in, inErr := program.StdinPipe()
	out, outErr := program.StdoutPipe()
	harness.Check(t, errors.Join(inErr, outErr, program.Start()))
	defer func() {
		err := errors.Join(in.Close(), program.Wait())
		_ = syscall.Unmount(v.Mnt, syscall.MNT_DETACH) // after a failure it is still there
		harness.Check(t, err)
	}()
	answers := bufio.NewScanner(out)
	say := func(word, want string) {
		t.Helper()
		_, err := fmt.Fprintln(in, word)
		if err != nil || !answers.Scan() || answers.Text() != want {
			t.Fatalf("%s: got %q, %v; want %q", word, answers.Text(), err, want)
		}
	}

	say("mount", "ready")
	v.Sh("printf one > mnt/f")
	say("f", "one <nil>")
	v.Must("unmount", v.Mnt) // it must not wait for the program to exit
	say("wait", "<nil>")
	say("peek", "o <nil>")

	say("mount", "ready")
	v.Sh("printf ONE > mnt/f")
	say("peek", "O <nil>")
	busy, err := os.Create(v.At("g"))
	harness.Check(t, err)
	defer busy.Close()
	_, err = busy.WriteString("two")
	harness.Check(t, err)
	say("close", "<nil>")
	if _, err := busy.WriteString("lost"); err == nil {
		t.Error("a closed volume took a write")
	}
	if err := busy.Chmod(0o600); err == nil {
		t.Error("a closed volume took a mode")
	}
	say("f", " open f: file already closed")
	wantOutput(t, v.Must("get", v.Config, "g", "-", "--passfile", passfile), "two")
}
