package config

import (
	"errors"
	"io/fs"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Error is a fault in the configuration, which the user must put right.
type Error struct {
	File    string
	Key     string // such as "nodes[3]" or "code.local"; empty for the file as a whole
	Problem string
	Remedy  string
}

func (e *Error) Error() string {
	where := escape(e.File)
	if e.Key != "" {
		where += ": " + escape(e.Key)
	}
	return where + ": " + e.Problem + "; " + e.Remedy
}

// Usage reports that this is wrong usage, and no failure of the volume.
func (e *Error) Usage() bool { return true }

// Fault blames a key of the file.
func (c *Config) Fault(key, problem, remedy string) error {
	return &Error{c.Path, key, problem, remedy}
}

func fault(problem, remedy string) *Error { return &Error{Problem: problem, Remedy: remedy} }

// under places the fault inside key. Nil stays nil.
func (e *Error) under(key string) *Error {
	if e == nil {
		return nil
	}
	if e.Key != "" && !strings.HasPrefix(e.Key, "[") {
		key += "."
	}
	e.Key = key + e.Key
	return e
}

func (e *Error) in(file string) *Error {
	e.File = file
	return e
}

// escape quotes text unless it is plain.
func escape(text string) string {
	if text == "" || strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) || r == utf8.RuneError }) {
		return strconv.Quote(text)
	}
	return text
}

// cause strips the unescaped path from an error of package os.
func cause(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
