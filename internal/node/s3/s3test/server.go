// Package s3test runs an object store on loopback for tests, behind a front
// that counts requests and injects faults. The store is gofakes3, or the real
// one that scripts/ceph has started.
package s3test

import (
	"bytes"
	"context"
	"crypto/rand"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// The keys of the tests' user. They open nothing but a store that a test has started.
const (
	AccessKey = "LRCFSTESTACCESSKEY"
	SecretKey = "lrcfs/test+secret/key"
)

// portVariable names the loopback port of a real store.
const portVariable = "LRCFS_TEST_S3_PORT"

// Env returns the environment that gives a process the keys.
func Env() []string {
	return []string{"AWS_ACCESS_KEY_ID=" + AccessKey, "AWS_SECRET_ACCESS_KEY=" + SecretKey, "AWS_SESSION_TOKEN="}
}

// Getenv is os.Getenv for Env.
func Getenv(name string) string {
	return map[string]string{"AWS_ACCESS_KEY_ID": AccessKey, "AWS_SECRET_ACCESS_KEY": SecretKey}[name]
}

// A Server has one bucket, which is empty at first.
type Server struct {
	URL, Bucket string

	t       testing.TB
	store   http.Handler
	direct  *minio.Client // goes round the front
	fault   atomic.Pointer[Fault]
	dialect Dialect

	mu      sync.Mutex
	traffic Traffic
}

// Traffic is what has passed the front.
type Traffic struct {
	Gets, Puts, Lists, Deletes int
	Downloaded                 int64 // bytes in the bodies of replies
}

// Requests returns the count of all kinds.
func (t Traffic) Requests() int { return t.Gets + t.Puts + t.Lists + t.Deletes }

// New starts a server that lasts as long as the test.
func New(t testing.TB) *Server { return Speaking(t, Conditional) }

// Speaking is New for a store with some dialect.
func Speaking(t testing.TB, d Dialect) *Server {
	t.Helper()
	s := &Server{t: t, dialect: d, Bucket: "test-" + strings.ToLower(rand.Text())}
	port := os.Getenv(portVariable)
	if port == "" {
		s.store = gofakes3.New(s3mem.New()).Server()
	} else {
		s.store = proxyTo(t, port)
	}
	front, back := serve(t, http.HandlerFunc(s.serve)), serve(t, s.store)
	s.URL = front.URL
	var err error
	s.direct, err = minio.New(back.Listener.Addr().String(),
		&minio.Options{Creds: credentials.NewStaticV4(AccessKey, SecretKey, ""), Region: "us-east-1"})
	s.check(err)
	s.check(s.direct.MakeBucket(context.Background(), s.Bucket, minio.MakeBucketOptions{}))
	if port != "" {
		t.Cleanup(func() { s.Empty("") })
	}
	return s
}

var quiet = log.New(io.Discard, "", 0)

func proxyTo(t testing.TB, port string) http.Handler {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: net.JoinHostPort("127.0.0.1", port)})
	transport := &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}
	t.Cleanup(transport.CloseIdleConnections)
	proxy.Transport, proxy.ErrorLog = transport, quiet
	return proxy
}

func serve(t testing.TB, h http.Handler) *httptest.Server {
	server := httptest.NewUnstartedServer(h)
	server.Config.ErrorLog = quiet
	server.Start()
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return server
}

func (s *Server) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// Location returns the location of a node under a prefix.
func (s *Server) Location(prefix string) string {
	return "s3://" + s.Bucket + "/" + prefix + "?endpoint=" + s.URL
}

// Inject passes all later requests to a fault. nil ends that.
func (s *Server) Inject(f Fault) { s.fault.Store(&f) }

// Traffic returns the traffic since it was last called.
func (s *Server) Traffic() Traffic {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.traffic
	s.traffic = Traffic{}
	return t
}

func (s *Server) count(add func(*Traffic)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	add(&s.traffic)
}

// IsList reports whether a request is for a page of a listing.
func IsList(r *http.Request) bool { return r.URL.Query().Has("list-type") }

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	s.count(func(t *Traffic) {
		switch {
		case IsList(r):
			t.Lists++
		case r.Method == http.MethodPut:
			t.Puts++
		case r.Method == http.MethodDelete:
			t.Deletes++
		default:
			t.Gets++
		}
	})
	w = meter{w, s}
	if f := s.fault.Load(); f != nil && *f != nil {
		(*f)(w, r, http.HandlerFunc(s.answer))
	} else {
		s.answer(w, r)
	}
}

// A Dialect is what a store makes of the condition on a put.
type Dialect string

// The dialects that providers are known for.
const (
	Conditional Dialect = "conditional"
	Ignoring    Dialect = "ignoring"
	Rejecting   Dialect = "rejecting"
	CreateOnly  Dialect = "create-only" // it ignores If-Match
)

// Dialects lists them all.
var Dialects = []Dialect{Conditional, Ignoring, Rejecting, CreateOnly}

func (s *Server) answer(w http.ResponseWriter, r *http.Request) {
	conditional := r.Header.Get("If-Match")+r.Header.Get("If-None-Match") != ""
	switch {
	case s.dialect == Rejecting && conditional:
		Refuse(http.StatusNotImplemented, "NotImplemented")(w, r, s.store)
		return
	case s.dialect == Ignoring:
		r.Header.Del("If-None-Match")
		r.Header.Del("If-Match")
	case s.dialect == CreateOnly:
		r.Header.Del("If-Match")
	}
	s.store.ServeHTTP(w, r)
}

type meter struct {
	http.ResponseWriter
	server *Server
}

func (m meter) Write(p []byte) (int, error) {
	m.server.count(func(t *Traffic) { t.Downloaded += int64(len(p)) })
	return m.ResponseWriter.Write(p)
}

func (m meter) Unwrap() http.ResponseWriter { return m.ResponseWriter }

// Objects returns the sizes of the objects under a prefix, by the rest of their keys.
func (s *Server) Objects(prefix string) map[string]int64 {
	s.t.Helper()
	sizes := map[string]int64{}
	for o := range s.direct.ListObjectsIter(context.Background(), s.Bucket, minio.ListObjectsOptions{Prefix: prefix, Recursive: true}) {
		s.check(o.Err)
		sizes[strings.TrimPrefix(o.Key, prefix)] = o.Size
	}
	return sizes
}

// Get returns an object.
func (s *Server) Get(key string) []byte {
	s.t.Helper()
	o, err := s.direct.GetObject(context.Background(), s.Bucket, key, minio.GetObjectOptions{})
	s.check(err)
	defer o.Close()
	data, err := io.ReadAll(o)
	s.check(err)
	return data
}

// Put stores an object.
func (s *Server) Put(key string, data []byte) {
	s.t.Helper()
	_, err := s.direct.PutObject(context.Background(), s.Bucket, key, bytes.NewReader(data), int64(len(data)),
		minio.PutObjectOptions{DisableContentSha256: true, DisableMultipart: true})
	s.check(err)
}

// Empty deletes the objects whose keys start with prefix.
func (s *Server) Empty(prefix string) {
	s.t.Helper()
	for rest := range s.Objects(prefix) {
		s.check(s.direct.RemoveObject(context.Background(), s.Bucket, prefix+rest, minio.RemoveObjectOptions{}))
	}
}
