package integration

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

// A dialogue is an lrcfs on a terminal of its own.
type dialogue struct {
	t      *testing.T
	cmd    *exec.Cmd
	screen *os.File
	shown  string
	seen   int // how much of that has been awaited
}

func startDialogue(t *testing.T, v *harness.Volume, args ...string) *dialogue {
	t.Helper()
	screen, terminal := openTerminal(t)
	d := &dialogue{t: t, cmd: v.Command("lrcfs", args...), screen: screen}
	d.cmd.Stdin, d.cmd.Stdout, d.cmd.Stderr = terminal, terminal, terminal
	d.cmd.SysProcAttr.Setsid, d.cmd.SysProcAttr.Setctty = true, true
	harness.Check(t, errors.Join(d.cmd.Start(), terminal.Close()))
	t.Cleanup(func() {
		if d.cmd.ProcessState == nil {
			_ = d.cmd.Process.Kill()
			_ = d.cmd.Wait()
			_ = unix.Unmount(v.Mnt, unix.MNT_DETACH)
		}
	})
	return d
}

// read reports false once nothing has the terminal open, which the test's deadline ensures.
func (d *dialogue) read() bool {
	more := make([]byte, 4096)
	n, err := d.screen.Read(more)
	d.shown += string(more[:n])
	return err == nil
}

func (d *dialogue) await(text string) {
	d.t.Helper()
	for !strings.Contains(d.shown[d.seen:], text) {
		if !d.read() {
			d.t.Fatalf("want %q, and the terminal shows %q", text, d.shown)
		}
	}
	d.seen += strings.Index(d.shown[d.seen:], text) + len(text)
}

func (d *dialogue) echoes() bool {
	d.t.Helper()
	modes, err := unix.IoctlGetTermios(int(d.screen.Fd()), unix.TCGETS)
	harness.Check(d.t, err)
	return modes.Lflag&unix.ECHO != 0
}

// press types at once when the question shows, as a password manager would.
func (d *dialogue) press(question, keys string) *dialogue {
	d.t.Helper()
	d.await(question)
	if d.echoes() {
		d.t.Errorf("the terminal still echoes at %q", question)
	}
	_, err := d.screen.WriteString(keys)
	harness.Check(d.t, err)
	return d
}

func (d *dialogue) answer(question, line string) *dialogue {
	d.t.Helper()
	return d.press(question, line+"\r")
}

func (d *dialogue) answerNew(line, again string) *dialogue {
	d.t.Helper()
	return d.answer("New passphrase: ", line).answer("Once more: ", again)
}

// ends requires the terminal to be left as it was, and never to have shown a passphrase.
func (d *dialogue) ends(code int, text string) {
	d.t.Helper()
	d.await(text)
	for d.read() {
	}
	_ = d.cmd.Wait() // the code tells
	if got := d.cmd.ProcessState.ExitCode(); got != code || !d.echoes() {
		d.t.Fatalf("exit %d, want %d; echo is back: %t; the terminal shows %q", got, code, d.echoes(), d.shown)
	}
	requireHidden(d.t, "the terminal", []byte(d.shown))
}

func TestInitAndPassphraseAskOnATerminal(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, fourNodes)
	g := guarded{v, t, writePassfile(t, v, firstPassphrase), writePassfile(t, v, secondPassphrase)}
	create := func() *dialogue {
		return startDialogue(t, v, append([]string{"init", v.Config, "--passphrase"}, v.Nodes...)...)
	}
	before := harness.Scan(t, v.Dir)
	create().answerNew(firstPassphrase, secondPassphrase).ends(1, "differ")
	create().answer("New passphrase: ", "").ends(1, "no passphrase was typed")
	create().press("New passphrase: ", "\x03").ends(1, "interrupted")
	create().press("New passphrase: ", "\x04").ends(1, "no passphrase was typed")
	before.Verify(t, v.Dir)

	create().answerNew(firstPassphrase+"x\x7f", firstPassphrase).ends(0, "If it is lost")
	v.Mount("--passfile", g.first)
	v.Sh("echo kept > mnt/file")
	startDialogue(t, v, "passphrase", v.Config).answer("Passphrase: ", firstPassphrase).
		answerNew(secondPassphrase, secondPassphrase).ends(0, "Changed")
	v.Unmount()
	g.opensOnlyWith(g.second)
	startDialogue(t, v, "status", v.Config).ends(0, "healthy") // it does not ask
	startDialogue(t, v, "ls", v.Config).answer("Passphrase: ", secondPassphrase).ends(0, "file")
	startDialogue(t, v, "passphrase", v.Config, "--remove").answer("Passphrase: ", secondPassphrase).ends(0, "Removed")
	g.opensOnlyWith("")
}

func TestMountAsksOnATerminal(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, fourNodes)
	g.Unmount()
	mount := func(flags ...string) *dialogue {
		return startDialogue(t, g.Volume, append([]string{"mount", g.Config, g.Mnt}, flags...)...)
	}
	serves := func() {
		t.Helper()
		wantOutput(t, g.Sh("cat mnt/file"), "kept\n")
		requireHiddenInProcess(t, g.Volume)
		g.Must("unmount", g.Mnt)
	}
	mount().answer("Passphrase: ", secondPassphrase).ends(1, saysWrong)
	mount("--foreground").answer("Passphrase: ", secondPassphrase).ends(1, saysWrong)

	d := mount()
	d.await("Passphrase: ")
	g.Must("repair", g.Config) // the nodes are not held while someone types
	d.answer("", firstPassphrase).ends(0, "")
	endWithTest(t, g.Volume)
	serves()

	d = mount("--foreground").answer("Passphrase: ", firstPassphrase)
	d.await("mounted")
	serves()
	d.ends(0, "unmounted")

	// A mount ignores SIGHUP, so it has to notice by itself that nobody can answer.
	d = mount("--foreground")
	d.await("Passphrase: ")
	harness.Check(t, d.screen.Close())
	_ = d.cmd.Wait() // the status tells
	if status := d.cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signal() == syscall.SIGKILL || status.ExitStatus() == 0 {
		t.Errorf("after its terminal was closed: %s", d.cmd.ProcessState)
	}
}
