package s3

import (
	"errors"
	"io/fs"
	"strings"

	"github.com/lrcfs/lrcfs/internal/node/lease"
)

// A condition is a header that makes a put conditional. The zero value is none.
type condition struct{ header, value string }

var ifAbsent = condition{"If-None-Match", "*"}

// honoursConditions tries them on an object of our own. Some stores ignore them, and
// some reject them.
func (c call) honoursConditions(name string, data []byte) (bool, error) {
	for _, untrue := range []condition{ifAbsent, {"If-Match", `"` + strings.Repeat("0", 32) + `"`}} {
		if err := c.put(name, [][]byte{data}, untrue); !errors.Is(err, errCondition) {
			return false, unlessRejected(err)
		}
	}
	o, err := c.get(name, lease.MaxSize)
	if err != nil {
		return false, err
	}
	err = c.replace(name, o.etag, data)
	return err == nil, unlessRejected(err)
}

func unlessRejected(err error) error {
	if r, ok := errors.AsType[refusal](err); ok && r.rejectsRequest() || errors.Is(err, errCondition) {
		return nil
	}
	return err
}

// replace overwrites one version of an object. HTTP has quotes around an ETag,
// but Ceph takes them for a part of it, so a refusal is tried the other way too.
func (c call) replace(name, etag string, data []byte) (err error) {
	if etag == "" {
		return offline("the store gives no ETags")
	}
	usual := c.bareETags.Load()
	for _, bare := range []bool{usual, !usual} {
		value := `"` + etag + `"`
		if bare {
			value = etag
		}
		err = c.put(name, [][]byte{data}, condition{"If-Match", value})
		if errors.Is(err, fs.ErrNotExist) { // how some stores refuse If-Match
			err = errCondition
		}
		if err == nil {
			c.bareETags.Store(bare)
		}
		if !errors.Is(err, errCondition) {
			return err
		}
	}
	return err
}
