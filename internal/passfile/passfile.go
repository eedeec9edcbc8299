// Package passfile reads a passphrase from a file.
package passfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

const maxSize = 4096

// Read returns all of a file or pipe but a line ending at its end. Stopping at the
// first would silently shorten a key of random bytes.
func Read(path string) ([]byte, error) {
	passphrase, err := read(path)
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		err = failure.Err
	}
	if err != nil {
		return nil, fmt.Errorf("the passphrase file %q: %w", path, err)
	}
	return passphrase, nil
}

func read(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	content, err := io.ReadAll(io.LimitReader(f, maxSize+1))
	if err != nil {
		return nil, err
	}
	if len(content) > maxSize {
		return nil, fmt.Errorf("it has more than %d bytes", maxSize)
	}
	if line, ok := bytes.CutSuffix(content, []byte("\n")); ok {
		content = bytes.TrimSuffix(line, []byte("\r"))
	}
	if len(content) == 0 {
		return nil, errors.New("it is empty")
	}
	return content, nil
}
