package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxSize also bounds how deeply the parser can recurse.
const maxSize = 64 << 10

const nameTheFile = "name the volume's configuration file"

// readText returns a file as UTF-8 with Unix line ends.
func readText(path string) ([]byte, Author, *Error) {
	// Without O_NONBLOCK, opening a FIFO waits for a writer.
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return nil, Author{}, unreadable(err)
	}
	defer f.Close()
	info, err := f.Stat()
	switch {
	case err != nil:
		return nil, Author{}, unreadable(err)
	case info.IsDir():
		return nil, Author{}, fault("this is a directory", nameTheFile+", or the place where it is mounted")
	case !info.Mode().IsRegular():
		return nil, Author{}, fault("this is not a regular file", nameTheFile)
	}
	data, err := io.ReadAll(io.LimitReader(f, maxSize+1))
	if err != nil {
		return nil, Author{}, unreadable(err)
	}
	text, bad := decodeText(data)
	return text, authorOf(info.Sys().(*syscall.Stat_t)), bad
}

// authorOf trusts the group of an ordinary user's file, which is often that user alone.
func authorOf(st *syscall.Stat_t) Author {
	groupGainsRoot := st.Uid == 0 && st.Gid != 0 && st.Mode&0o020 != 0
	return Author{UID: int(st.Uid), Anyone: st.Mode&0o002 != 0 || groupGainsRoot}
}

func unreadable(err error) *Error {
	if errors.Is(err, fs.ErrNotExist) {
		return fault("there is no such file", `check the path, or write the file with "lrcfs init" or "lrcfs recover"`)
	}
	return fault("cannot be read: "+cause(err).Error(), "check its path and permissions")
}

func decodeText(data []byte) ([]byte, *Error) {
	if len(data) > maxSize {
		return nil, fault(fmt.Sprintf("a configuration has at most %d KiB", maxSize>>10), nameTheFile)
	}
	// The decoders turn what is not valid into U+FFFD. That is harmless in a
	// comment, and refused anywhere else.
	text, err := encodingOf(data).NewDecoder().Bytes(data)
	if err != nil || bytes.IndexByte(text, 0) >= 0 {
		return nil, fault("this is not a text file", nameTheFile)
	}
	// The last line end closes a comment that runs to the end of the file.
	return []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text)) + "\n"), nil
}

// encodingOf goes by the byte-order mark or, since the first character is
// ASCII, by the zero bytes around it.
func encodingOf(data []byte) encoding.Encoding {
	var head [4]byte
	if copy(head[:], data) < len(head) {
		return unicode.UTF8BOM
	}
	littleEndian := head[0] == 0xff && head[1] == 0xfe || head[0] != 0 && head[1] == 0
	switch {
	case head[0] == 0 && head[1] == 0:
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case littleEndian && head[2] == 0 && head[3] == 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case littleEndian:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case head[0] == 0, head[0] == 0xfe && head[1] == 0xff:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return unicode.UTF8BOM
}

// checkUnicode refuses text whose bytes we could only guess at.
func checkUnicode(text string) *Error {
	if strings.ContainsRune(text, utf8.RuneError) {
		return fault("part of this is not valid Unicode", "use UTF-8, or a symbolic link with a plain name")
	}
	return nil
}
