package s3

import (
	"errors"
	"io"
	"io/fs"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
)

func TestListingThatEndsEarlyIsAnError(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	start := "<ListBucketResult><Name>" + server.Bucket + "</Name><Contents><Key>n/a</Key><Size>1</Size></Contents>"
	firstPage := plain(200, start+"<IsTruncated>true</IsTruncated><NextContinuationToken>x</NextContinuationToken></ListBucketResult>")
	var closing sync.Mutex // a Close ends the listing before it has freed the lease
	for name, second := range map[string]s3test.Fault{
		"empty":         plain(200, ""),
		"cut short":     plain(200, start),
		"with no token": plain(200, start+"<IsTruncated>true</IsTruncated></ListBucketResult>"),
		"an error":      plain(200, "<Error><Code>InternalError</Code></Error>"),
		"an absent key": s3test.Refuse(404, "NoSuchKey"),
		"cancelled": func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			closing.Lock()
			n.Close()
			closing.Unlock()
			s3test.Hang(w, r, store)
		},
	} {
		closing.Lock()
		server.Inject(nil)
		closing.Unlock()
		must(t, probe(n))
		server.Inject(s3test.When(func(r *http.Request) bool { return r.URL.Query().Get("max-keys") == "1000" },
			func(w http.ResponseWriter, r *http.Request, store http.Handler) {
				if r.URL.Query().Get("continuation-token") == "" {
					firstPage(w, r, store)
				} else {
					second(w, r, store)
				}
			}))
		if files, err := node.List(n); files != nil || !errors.Is(err, node.ErrOffline) || errors.Is(err, fs.ErrNotExist) {
			t.Errorf("a second page that is %s gave %v and error %v", name, files, err)
		}
	}
}

func TestOnlyASoundReplySaysThatBytesAreAbsent(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	for _, fault := range []s3test.Fault{s3test.Refuse(403, "NoSuchKey"), s3test.Refuse(400, "InvalidRange")} {
		server.Inject(fault)
		wantOffline(t, n, "the store answered")
	}
}

func TestUnreadableObjectCostsOnlyItself(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	isA := func(r *http.Request) bool { return strings.HasSuffix(r.URL.Path, "/a") }
	for code, status := range map[string]int{"InvalidObjectState": 403, "AccessDenied": 403, "InternalError": 500} {
		server.Inject(s3test.When(isA, s3test.Refuse(status, code)))
		_, err := n.ReadAt("a", make([]byte, 4), 0)
		misleading := errors.Is(err, node.ErrOffline) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF)
		if err == nil || misleading || !strings.Contains(err.Error(), code) {
			t.Errorf("%s gave the error %v", code, err)
		}
	}
}
