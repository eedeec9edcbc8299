package main

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"
)

func newTestLog(t *testing.T, early io.Writer) (*backgroundLog, zerolog.Logger) {
	t.Helper()
	f, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { f.Close() })
	l := &backgroundLog{path: filepath.Join(t.TempDir(), "index", logName), limit: 1000, fd: int(f.Fd()), early: early}
	return l, zerolog.New(l)
}

func startedTestLog(t *testing.T) (*backgroundLog, zerolog.Logger) {
	t.Helper()
	l, log := newTestLog(t, io.Discard)
	if err := l.start(); err != nil {
		t.Fatal(err)
	}
	return l, log
}

func logText(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestLogHoldsEarlyLinesAndShowsOnlyWarnings(t *testing.T) {
	var terminal strings.Builder
	l, log := newTestLog(t, &terminal)
	log.Info().Msg("routine")
	log.Warn().Msg("trouble")
	if _, err := os.Stat(filepath.Dir(l.path)); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the directory was made before the start: %v", err)
	}
	if err := l.start(); err != nil {
		t.Fatal(err)
	}
	log.Warn().Msg("later\u202e")
	const trouble = `{"level":"warn","message":"trouble"}` + "\n"
	if terminal.String() != trouble {
		t.Errorf("the terminal got %q", &terminal)
	}
	want := `{"level":"info","message":"routine"}` + "\n" + trouble + `{"level":"warn","message":"later\u202e"}` + "\n"
	if got := logText(t, l.path); got != want {
		t.Errorf("the file holds %q", got)
	}
}

func TestLogKeepsTheNewestLinesWithinItsLimit(t *testing.T) {
	l, log := startedTestLog(t)
	var all strings.Builder
	both := log.Output(io.MultiWriter(l, &all))
	for i := range 500 {
		both.Info().Int("line", i).Send()
	}
	older, newer := logText(t, l.path+".1"), logText(t, l.path)
	if len(older) > 1000 || len(older) < 900 || len(newer) > 1000 || !strings.HasSuffix(all.String(), "\n"+older+newer) {
		t.Errorf("the files hold\n%s\nand\n%s", older, newer)
	}
}

func TestLogBeginsAgainWhenItIsTakenAway(t *testing.T) {
	for name, take := range map[string]func(path string) error{
		"deleted":           os.Remove,
		"moved":             func(path string) error { return os.Rename(path, path+".old") },
		"directory deleted": func(path string) error { return os.RemoveAll(filepath.Dir(path)) },
	} {
		l, log := startedTestLog(t)
		log.Log().Msg("before")
		if err := take(l.path); err != nil {
			t.Fatal(err)
		}
		log.Log().Msg("after")
		if got := logText(t, l.path); got != `{"message":"after"}`+"\n" {
			t.Errorf("%s: the file holds %q", name, got)
		}
	}
}

func TestLogWithoutAPlaceMakesNoneAndStaysBounded(t *testing.T) {
	l, log := startedTestLog(t)
	parent := filepath.Dir(filepath.Dir(l.path))
	if err := os.RemoveAll(parent); err != nil {
		t.Fatal(err)
	}
	for i := range 500 {
		log.Info().Int("line", i).Send()
	}
	var st unix.Stat_t
	if err := unix.Fstat(l.fd, &st); err != nil || st.Size > l.limit {
		t.Errorf("the unlinked file has %d bytes, %v", st.Size, err)
	}
	if _, err := os.Stat(parent); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the parent is back: %v", err)
	}
}

func TestLogRefusesWhatIsNoFile(t *testing.T) {
	for name, place := range map[string]func(path string) error{
		"link":      func(path string) error { return os.Symlink("other", path) },
		"pipe":      func(path string) error { return unix.Mkfifo(path, 0o600) },
		"directory": func(path string) error { return os.Mkdir(path, 0o700) },
	} {
		l, _ := newTestLog(t, io.Discard)
		if err := errors.Join(os.Mkdir(filepath.Dir(l.path), 0o700), place(l.path)); err != nil {
			t.Fatal(err)
		}
		if l.start() == nil {
			t.Errorf("it logs to a %s", name)
		}
	}
}
