package control

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// The limits on a line. A reply may list very many files.
const (
	maxRequest = 1 << 20
	maxReply   = 64 << 20
)

var errTooLong = errors.New("the message is too long")

type request struct {
	Call string          `json:"call"`
	Body json.RawMessage `json:"body"`
}

// A reply has one of Progress, Result and Error. All but Progress end the call.
type reply struct {
	Progress *Progress       `json:"progress,omitempty"`
	Result   json.RawMessage `json:"result,omitempty"`
	Error    *RemoteError    `json:"error,omitempty"`
	BulkSize uint32          `json:"bulk,omitempty"`
	bulk     []byte
}

// A bulky result has bytes that follow its line as they are, since JSON is too slow for file data.
type bulky interface{ Bulk() *[]byte }

func bulkOf[Res any](res *Res) *[]byte {
	if b, ok := any(res).(bulky); ok {
		return b.Bulk()
	}
	return new([]byte)
}

func encodeLine[T request | reply](message T, limit int) ([]byte, error) {
	line, err := json.Marshal(message)
	if err == nil && len(line) >= limit {
		err = fmt.Errorf("%w: %d bytes, where the limit is %d", errTooLong, len(line), limit)
	}
	return append(line, '\n'), err
}

// readLine gives ErrGone if the other side leaves before the line ends.
func readLine[T request | reply](r *bufio.Reader, limit int) (message T, err error) {
	var line []byte
	for {
		part, err := r.ReadSlice('\n')
		line = append(line, part...)
		if len(line) > limit {
			return message, errTooLong
		}
		if err == nil {
			err = json.Unmarshal(line, &message)
			return message, err
		}
		if !errors.Is(err, bufio.ErrBufferFull) {
			return message, ErrGone
		}
	}
}

// send ignores a client that has left, since its call is cancelled anyway.
func send(w io.Writer, r reply) {
	r.BulkSize = uint32(len(r.bulk))
	line, err := encodeLine(r, maxReply)
	if err != nil {
		send(w, reply{Error: remote(err)})
		return
	}
	_, _ = w.Write(append(line, r.bulk...))
}
