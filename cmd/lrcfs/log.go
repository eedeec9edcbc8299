package main

import (
	"fmt"
	"os"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/term"

	"github.com/lrcfs/lrcfs/internal/text"
)

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// logWriter looks at standard error for each line, since a mount swaps it for a
// file when it goes into the background.
type logWriter struct{ console zerolog.ConsoleWriter }

func (w logWriter) Write(line []byte) (int, error) {
	if isTerminal(os.Stderr) {
		return w.console.Write(line)
	}
	return os.Stderr.Write(line)
}

// newLog writes readable lines to a terminal, and JSON elsewhere. LRCFS_LOG
// overrides the level.
func newLog(level zerolog.Level) zerolog.Logger {
	if set, err := zerolog.ParseLevel(os.Getenv("LRCFS_LOG")); err == nil && set != zerolog.NoLevel {
		level = set
	}
	console := zerolog.ConsoleWriter{
		Out: os.Stderr, TimeFormat: time.TimeOnly, NoColor: os.Getenv("NO_COLOR") != "",
		FormatMessage: func(message any) string { return text.Line(fmt.Sprint(message)) }, // the library's signature
	}
	return zerolog.New(logWriter{console}).Level(level).With().Timestamp().Logger()
}
