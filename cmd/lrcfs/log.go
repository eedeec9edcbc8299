package main

import (
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/term"

	"github.com/lrcfs/lrcfs/internal/text"
)

const logVariable = "LRCFS_LOG"

var logLevels = []string{"debug", "info", "warn", "error"}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// newLog logs to standard error. LRCFS_LOG overrides the level.
func newLog(level zerolog.Level) zerolog.Logger { return newLogTo(newStderrLog(), level) }

func newLogTo(w io.Writer, level zerolog.Level) zerolog.Logger {
	if name := os.Getenv(logVariable); slices.Contains(logLevels, name) {
		level, _ = zerolog.ParseLevel(name) // it knows them all
	}
	return zerolog.New(w).Level(level).With().Timestamp().Logger()
}

// newStderrLog writes readable lines to a terminal, and JSON elsewhere.
func newStderrLog() io.Writer {
	if !isTerminal(os.Stderr) {
		return safeJSON{os.Stderr}
	}
	return zerolog.ConsoleWriter{
		Out: os.Stderr, TimeFormat: time.TimeOnly, NoColor: os.Getenv("NO_COLOR") != "" || os.Getenv("TERM") == "dumb",
		FormatMessage: func(message any) string { return text.Line(fmt.Sprint(message)) }, // the library's signature
	}
}

// safeJSON passes on whole JSON values, with nothing in them that a terminal would act on.
type safeJSON struct{ to io.Writer }

func (w safeJSON) Write(value []byte) (int, error) {
	_, err := w.to.Write(text.JSON(value))
	return len(value), err
}
