package s3

import (
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"io/fs"
	"net"
	"slices"

	"github.com/minio/minio-go/v7"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/node"
)

// put stores the parts as one object. The store checks them against their MD5.
func (c call) put(name string, parts [][]byte, only condition) error {
	hash, size := md5.New(), int64(0)
	for _, part := range parts {
		hash.Write(part)
		size += int64(len(part))
	}
	sum := base64.StdEncoding.EncodeToString(hash.Sum(nil))
	return c.request(func(a *attempt) error {
		body := net.Buffers(slices.Clone(parts)) // reading uses the list up
		if only.header != "" {
			a.header.Set(only.header, only.value)
		}
		stored, err := a.client.PutObject(a.ctx, c.place.Bucket, c.prefix+name, &body, size, sum, "",
			minio.PutObjectOptions{DisableContentSha256: true})
		if err == nil && stored.ETag == "" {
			return errors.New("the reply to a put has no ETag, so it may not be the store's; check the endpoint")
		}
		return err
	})
}

// remove takes an absent object for removed.
func (c call) remove(name string) error {
	err := c.request(func(a *attempt) error {
		return a.client.RemoveObject(a.ctx, c.place.Bucket, c.prefix+name, minio.RemoveObjectOptions{})
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// create stores a new object. One that is there already may be from an attempt
// whose reply was lost, and then it holds these very bytes.
func (c call) create(name string, parts [][]byte) error {
	err := c.put(name, parts, ifAbsent)
	if !errors.Is(err, errCondition) {
		return err
	}
	want := bytes.Join(parts, nil)
	found, err := c.get(name, int64(len(want)))
	if errors.Is(err, node.ErrTooLarge) || err == nil && !bytes.Equal(found.data, want) {
		return fs.ErrExist
	}
	return err
}

// createUnconditionally looks first. That leaves a gap, but two writers never use one name.
func (c call) createUnconditionally(name string, parts [][]byte) error {
	switch _, err := c.get(name, 0); {
	case errors.Is(err, fs.ErrNotExist):
		return c.put(name, parts, condition{})
	case err == nil, errors.Is(err, node.ErrTooLarge):
		return fs.ErrExist
	default:
		return err
	}
}

// Create sends nothing: the Writer's Sync does, and finds out if the name is taken.
func (n *Node) Create(name string) (node.Writer, error) {
	if err := checkName(name); err != nil {
		return nil, describe("create", name, err)
	}
	return &writer{node: n, name: name}, nil
}

// Replace sends nothing until the Writer's Sync, and so saves no memory.
func (n *Node) Replace(name string) (node.Writer, error) {
	if err := checkName(name); err != nil {
		return nil, describe("write", name, err)
	}
	return &writer{node: n, name: name, replaces: true}, nil
}

// A writer gathers an object in memory.
type writer struct {
	node     *Node
	name     string
	buffers  []*buffer.Buffer
	replaces bool
	closed   bool
}

func (w *writer) Write(p []byte) error {
	if w.closed {
		return describe("write", w.name, fs.ErrClosed)
	}
	b := buffer.Get(len(p))
	copy(b.B, p)
	w.buffers = append(w.buffers, b)
	return nil
}

func (w *writer) Sync() error {
	if w.closed {
		return describe("sync", w.name, fs.ErrClosed)
	}
	defer w.Close()
	parts := make([][]byte, len(w.buffers))
	for i, b := range w.buffers {
		parts[i] = b.B
	}
	if w.replaces {
		return w.node.change("write", w.name, func(c call, _ *tenure) error { return c.put(w.name, parts, condition{}) })
	}
	return w.node.change("create", w.name, func(c call, t *tenure) error {
		if t.conditional.Load() {
			return c.create(w.name, parts)
		}
		return c.createUnconditionally(w.name, parts)
	})
}

func (w *writer) Close() error {
	for _, b := range w.buffers {
		b.Release()
	}
	w.buffers, w.closed = nil, true
	return nil
}
