package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/rs/zerolog"
	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

// do runs an operation on the volume of a configuration file, with a progress bar.
func do[Req, Res any](cmd *cobra.Command, path string, op service.Operation[Req, Res], req Req) (res Res, err error) {
	var bar progressBar
	defer bar.clear()
	err = asCaller(cmd, path, zerolog.WarnLevel, func(c service.Caller) (err error) {
		c.Report = bar.show
		res, err = op.Do(cmd.Context(), c, req)
		return err
	})
	return res, err
}

// asCaller runs fn on the volume of a configuration file, and again if it has to ask
// for the passphrase.
func asCaller(cmd *cobra.Command, path string, level zerolog.Level, fn func(service.Caller) error) error {
	cfg, err := service.LoadConfig(path)
	if err != nil {
		return err
	}
	return passphraseOf(cmd).use(cmd.Context(), func(passphrase []byte) error {
		return fn(service.Caller{Config: cfg, Log: newLog(level), Passphrase: passphrase})
	})
}

// A progressBar draws on standard error, if that is a terminal.
type progressBar struct {
	mu   sync.Mutex
	task string
	bar  *progressbar.ProgressBar
}

func (b *progressBar) show(p control.Progress) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if p.Total <= 0 || !isTerminal(os.Stderr) {
		return
	}
	if b.bar == nil || b.task != p.Task || b.bar.IsFinished() {
		b.task, b.bar = p.Task, progressbar.NewOptions64(p.Total,
			progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(p.Task),
			progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount(),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish(), progressbar.OptionFullWidth())
	}
	b.bar.ChangeMax64(p.Total)
	_ = b.bar.Set64(min(p.Done, p.Total)) // a bar that cannot be drawn is no loss
}

func (b *progressBar) clear() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.bar != nil {
		_ = b.bar.Clear()
	}
}

func addJSONFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("json", false, "print one JSON object")
	return cmd
}

func wantsJSON(cmd *cobra.Command) bool {
	wanted, _ := cmd.Flags().GetBool("json") // false where there is no such flag
	return wanted
}

// report prints a result as JSON, or else in the words that describe gives.
func report[T any](cmd *cobra.Command, result T, describe func(T) string) error {
	if !wantsJSON(cmd) {
		_, err := fmt.Print(describe(result))
		return err
	}
	encoder := json.NewEncoder(safeJSON{os.Stdout})
	encoder.SetIndent("", "  ")
	return encoder.Encode(result)
}

// fields are lines of text, each after a label.
type fields struct{ strings.Builder }

func (f *fields) add(label, template string, args ...any) {
	fmt.Fprintf(f, "%-9s %s\n", label, fmt.Sprintf(template, args...))
}

func warn(warnings []string) {
	for _, w := range warnings {
		fmt.Fprintln(os.Stderr, "warning:", text.Line(w))
	}
}

// failIf prints what is still wrong, and makes that exit status 1.
func failIf(problems []string) error {
	if len(problems) == 0 {
		return nil
	}
	return errors.New(strings.Join(problems, "\n"))
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
