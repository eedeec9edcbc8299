package s3

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"

	"github.com/lrcfs/lrcfs/internal/node"
)

const (
	// A longer read is split, since stores limit the rate of each connection.
	partSize      = 8 << 20
	parallelParts = 4
	pageSize      = 1000
	fewNames      = 100
)

// ReadAt downloads only the bytes asked for.
func (n *Node) ReadAt(name string, p []byte, off int64) (count int, err error) {
	err = n.onFile("read", name, func(c call, _ *tenure) (err error) {
		if off < 0 || off+int64(len(p)) < 0 {
			return fs.ErrInvalid
		}
		count, err = c.readAt(name, p, off)
		return c.narrow(name, err)
	})
	if err == nil && count < len(p) {
		return count, io.EOF
	}
	return count, err
}

// narrow lays a refusal on the object alone if the store hands out another.
func (c call) narrow(name string, err error) error {
	r, refused := errors.AsType[refusal](err)
	if !refused {
		return err
	}
	files, _, _ := c.list("", "", "", 8) // with none, the refusal stands
	other := slices.IndexFunc(files, func(f node.File) bool { return f.Name != name && f.Size > 0 })
	if other < 0 {
		return err
	}
	if _, otherErr := c.readRange(files[other].Name, make([]byte, 1), 0); otherErr != nil {
		return err
	}
	return errors.New(r.reason)
}

// A part is what one ranged request brought.
type part struct {
	count int
	etag  string
}

func (c call) readAt(name string, p []byte, off int64) (count int, _ error) {
	ranges := slices.Collect(slices.Chunk(p, partSize))
	parts := make([]part, len(ranges))
	var group errgroup.Group
	group.SetLimit(parallelParts)
	for i, into := range ranges {
		group.Go(func() (err error) {
			parts[i], err = c.readRange(name, into, off+int64(i)*partSize)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return 0, err
	}
	for i, part := range parts {
		if part.count > 0 && (part.etag != parts[0].etag || count != i*partSize) {
			return 0, errors.New("it was replaced while it was being read")
		}
		count += part.count
	}
	return count, nil
}

func (c call) readRange(name string, p []byte, off int64) (got part, err error) {
	var options minio.GetObjectOptions
	if err := options.SetRange(off, off+int64(len(p))-1); err != nil {
		return part{}, err
	}
	err = c.request(func(a *attempt) error {
		body, info, header, err := a.client.GetObject(a.ctx, c.place.Bucket, c.prefix+name, options)
		if err != nil {
			return err
		}
		defer body.Close()
		length, err := rangeLength(header.Get("Content-Range"), info.Size, off, int64(len(p)))
		if err != nil {
			return err
		}
		got.etag = info.ETag
		got.count, err = io.ReadFull(body, p[:length])
		return brokeOff(err)
	})
	if errors.Is(err, io.EOF) {
		return part{}, nil
	}
	return got, err
}

// rangeLength checks that a reply holds the bytes that were asked for, or all of
// them that the object has. The library checks nothing.
func rangeLength(contentRange string, bodySize, off, want int64) (int64, error) {
	if contentRange == "" {
		if bodySize < 0 || bodySize > want || off > 0 && bodySize > 0 {
			return 0, unfit("the store ignores the range of a read")
		}
		return bodySize, nil
	}
	var first, last, size int64
	_, err := fmt.Sscanf(contentRange, "bytes %d-%d/%d", &first, &last, &size)
	if err != nil || first != off || size <= off || last != min(off+want, size)-1 || bodySize >= 0 && bodySize != last-first+1 {
		return 0, fmt.Errorf("asked for %d bytes at %d, the store sent %d as %q", want, off, bodySize, contentRange)
	}
	return last - first + 1, nil
}

func brokeOff(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("the reply broke off: %w", err)
}

// An object is a whole one, as it was read.
type object struct {
	data []byte
	etag string
	age  time.Duration // by the store's clock; 0 if that is unknown
}

func (c call) get(name string, limit int64) (o object, err error) {
	err = c.request(func(a *attempt) error {
		body, info, header, err := a.client.GetObject(a.ctx, c.place.Bucket, c.prefix+name, minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		defer body.Close()
		o = object{etag: info.ETag}
		if now, err := http.ParseTime(header.Get("Date")); err == nil {
			o.age = now.Sub(info.LastModified)
		}
		switch {
		case info.Size < 0 || header.Get("Content-Range") != "":
			return errors.New("the store did not say that it sent the whole object")
		case info.Size > limit:
			return node.ErrTooLarge
		}
		data, err := io.ReadAll(body) // the stated size is not worth an allocation
		if err == nil {
			o.data = data
		}
		return brokeOff(err)
	})
	return o, err
}

// page returns the files in one page of the listing, and the next page's token.
func (c call) page(from, token string, size int) (files []node.File, next string, err error) {
	var after string
	if from != "" && token == "" {
		after = c.prefix + from[:len(from)-1] // just below it
	}
	files, next, err = c.list("", after, token, size)
	return slices.DeleteFunc(files, func(f node.File) bool { return f.Name < from || checkName(f.Name) != nil }), next, err
}

// objectsFrom returns the few objects whose names start alike, files or not.
func (c call) objectsFrom(start string) (all []node.File, err error) {
	objects, next, err := c.list(start, "", "", fewNames)
	for pages := 1; err == nil; pages++ {
		all = append(all, objects...)
		if next == "" {
			return all, nil
		}
		if pages == fewNames { // a store may send short pages
			return nil, offline(fmt.Sprintf("the store lists no end of objects that start with %q", start))
		}
		objects, next, err = c.list(start, "", next, fewNames)
	}
	return nil, err
}

func (c call) list(start, after, token string, size int) (objects []node.File, next string, err error) {
	var page minio.ListBucketV2Result
	err = c.request(func(a *attempt) (err error) {
		page, err = a.client.ListObjectsV2(c.place.Bucket, c.prefix+start, after, token, "/", size)
		// The library takes any XML for an empty listing.
		if err == nil && page.Name != c.place.Bucket {
			return errors.New("the reply is not a listing of the bucket; check the endpoint")
		}
		return err
	})
	if err != nil && !errors.Is(err, node.ErrOffline) {
		err = offline("the store refused a listing: " + err.Error())
	}
	if err != nil {
		return nil, "", err
	}
	for _, entry := range page.Contents {
		if name, ours := strings.CutPrefix(entry.Key, c.prefix); ours && strings.HasPrefix(name, start) && entry.Size >= 0 {
			objects = append(objects, node.File{Name: name, Size: entry.Size})
		}
	}
	if page.IsTruncated {
		next = page.NextContinuationToken
	}
	return objects, next, nil
}

// empty reports whether the prefix surely holds no file.
func (c call) empty() (bool, error) {
	files, next, err := c.page("", "", 8)
	return err == nil && len(files) == 0 && next == "", err
}
