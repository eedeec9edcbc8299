package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/passfile"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/stripe"
)

// credentialName is that of the systemd credential which stands in for --passfile.
const credentialName = "passphrase"

// A passphraseSource is the value of --passfile. It reads the file at most once,
// since that may be a pipe, and remembers what was typed in its place.
type passphraseSource struct {
	path  string
	known []byte
}

func (p *passphraseSource) String() string { return p.path }
func (p *passphraseSource) Type() string   { return "string" }

func (p *passphraseSource) Set(path string) error {
	if path == "" { // an unset variable must not mean that there is no passphrase
		return errors.New("it names no file")
	}
	p.path = path
	return nil
}

func addPassfileFlag(cmd *cobra.Command) {
	cmd.PersistentFlags().Var(new(passphraseSource), "passfile", "read the volume's passphrase from `FILE`")
}

func passphraseOf(cmd *cobra.Command) *passphraseSource {
	p, _ := cmd.Flag("passfile").Value.(*passphraseSource)
	return p
}

// given returns the passphrase if that takes no asking, or nil.
func (p *passphraseSource) given() (_ []byte, err error) {
	path := p.path
	if dir := os.Getenv("CREDENTIALS_DIRECTORY"); path == "" && dir != "" {
		if _, err := os.Lstat(filepath.Join(dir, credentialName)); err == nil {
			path = filepath.Join(dir, credentialName)
		}
	}
	if p.known == nil && path != "" {
		p.known, err = readPassfile(path)
	}
	return p.known, err
}

func readPassfile(path string) ([]byte, error) {
	passphrase, err := passfile.Read(path)
	if err != nil {
		return nil, service.UsageError(err.Error())
	}
	return passphrase, nil
}

// use runs fn with the passphrase that was given. If it turns out to need one, use
// asks and runs it again, so that the nodes are not held while someone types.
func (p *passphraseSource) use(ctx context.Context, fn func(passphrase []byte) error) error {
	passphrase, err := p.given()
	if err != nil {
		return err
	}
	if err := fn(passphrase); !errors.Is(err, stripe.ErrLocked) {
		return err
	}
	if !isTerminal(os.Stdin) {
		return fmt.Errorf("%w, and there is no terminal to ask on; give --passfile FILE, or the mount option passfile=FILE", stripe.ErrLocked)
	}
	if p.known, err = prompt(ctx, "Passphrase: "); err != nil {
		return err
	}
	return fn(p.known)
}

// promptNew asks twice. instead says how to do without a terminal.
func promptNew(ctx context.Context, instead string) ([]byte, error) {
	if !isTerminal(os.Stdin) {
		return nil, service.UsageError("there is no terminal on which to ask for the new passphrase; give " + instead)
	}
	passphrase, err := prompt(ctx, "New passphrase: ")
	if err != nil {
		return nil, err
	}
	again, err := prompt(ctx, "Once more: ")
	if err == nil && !bytes.Equal(passphrase, again) {
		err = errors.New("the two passphrases differ, so nothing was changed")
	}
	return passphrase, err
}

// prompt does without term.ReadPassword, which ignores Ctrl-D, and would turn echo off
// only after the question, when a program may have typed the answer.
func prompt(ctx context.Context, question string) ([]byte, error) {
	restore, err := hideTyping(int(os.Stdin.Fd()))
	if err != nil {
		return nil, fmt.Errorf("the terminal: %w", err)
	}
	defer restore()
	fmt.Fprint(os.Stderr, question)
	defer fmt.Fprintln(os.Stderr)
	typed := make(chan []byte, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadBytes('\n') // the terminal gives a line at a time
		typed <- line
	}()
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case line := <-typed:
		passphrase, entered := bytes.CutSuffix(line, []byte("\n"))
		if !entered || len(passphrase) == 0 {
			return nil, errors.New("no passphrase was typed")
		}
		return passphrase, nil
	}
}

// hideTyping has a terminal give whole lines, and show nothing of them.
func hideTyping(terminal int) (restore func(), err error) {
	before, err := unix.IoctlGetTermios(terminal, unix.TCGETS)
	if err != nil {
		return nil, err
	}
	hidden := *before
	hidden.Lflag = hidden.Lflag&^unix.ECHO | unix.ICANON | unix.ISIG
	hidden.Iflag |= unix.ICRNL
	restore = func() { _ = unix.IoctlSetTermios(terminal, unix.TCSETS, before) } // it may have been closed
	return restore, unix.IoctlSetTermios(terminal, unix.TCSETS, &hidden)
}
