package s3test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// A Fault answers a request, with or without the store's help.
type Fault func(w http.ResponseWriter, r *http.Request, store http.Handler)

// Refuse answers with an S3 error. As real stores do, it quotes the request.
func Refuse(status int, code string) Fault {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		_, _ = io.Copy(io.Discard, r.Body) // so that the client gets to read the answer
		w.WriteHeader(status)
		fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%s</Message></Error>", code, r.Header.Get("Authorization"))
	}
}

// Busy answers 503.
var Busy = Refuse(http.StatusServiceUnavailable, "SlowDown")

// Hang never answers.
func Hang(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
	_, _ = io.Copy(io.Discard, r.Body) // only then is a closed connection noticed
	<-r.Context().Done()
}

// Drop closes the connection, and the store never sees the request.
func Drop(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }

// Cut lets the store do the work, and closes the connection half way through the
// reply's body. A reply without a body is lost altogether.
func Cut(w http.ResponseWriter, r *http.Request, store http.Handler) {
	sendHalf(w, r, store)
	panic(http.ErrAbortHandler)
}

// Stall is like Cut, but leaves the connection open.
func Stall(w http.ResponseWriter, r *http.Request, store http.Handler) {
	sendHalf(w, r, store)
	Hang(w, r, store)
}

func sendHalf(w http.ResponseWriter, r *http.Request, store http.Handler) {
	reply := httptest.NewRecorder()
	store.ServeHTTP(reply, r)
	if body := reply.Body.Bytes(); len(body) > 0 {
		maps.Copy(w.Header(), reply.Header())
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		w.WriteHeader(reply.Code)
		_, _ = w.Write(body[:len(body)/2]) // the client may have gone
		_ = http.NewResponseController(w).Flush()
	}
}

// Alter changes the store's reply.
func Alter(change func(*httptest.ResponseRecorder)) Fault {
	return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		reply := httptest.NewRecorder()
		store.ServeHTTP(reply, r)
		change(reply)
		maps.Copy(w.Header(), reply.Header())
		w.WriteHeader(reply.Code)
		_, _ = w.Write(reply.Body.Bytes()) // the client may have gone
	}
}

// Later sets the store's clock ahead, so that every object seems older by d.
func Later(d time.Duration) Fault {
	return Alter(func(reply *httptest.ResponseRecorder) {
		reply.Header().Set("Date", time.Now().Add(d).UTC().Format(http.TimeFormat))
	})
}

// Delay adds to the time of every request.
func Delay(d time.Duration) Fault {
	return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		time.Sleep(d)
		store.ServeHTTP(w, r)
	}
}

// When applies a fault to the chosen requests.
func When(chosen func(*http.Request) bool, f Fault) Fault {
	return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if chosen(r) {
			f(w, r, store)
		} else {
			store.ServeHTTP(w, r)
		}
	}
}

// Once applies a fault to the next request.
func Once(f Fault) Fault {
	var spent atomic.Bool
	return When(func(*http.Request) bool { return !spent.Swap(true) }, f)
}

// Under applies a fault to the requests of the nodes with the given prefixes.
func Under(f Fault, prefixes ...string) Fault {
	return When(func(r *http.Request) bool {
		_, key, _ := strings.Cut(r.URL.Path[1:], "/")
		for _, prefix := range prefixes {
			if strings.HasPrefix(key+r.URL.Query().Get("prefix"), prefix+"/") {
				return true
			}
		}
		return false
	}, f)
}

// A Weather spoils some requests with each of its faults in turn. It spoils no
// request twice, so a client that retries always gets through.
type Weather struct {
	Every  int // one request in this many
	Faults []Fault

	mu      sync.Mutex
	passed  int
	spoiled map[string]bool
}

// Fault is the weather as a Fault.
func (x *Weather) Fault(w http.ResponseWriter, r *http.Request, store http.Handler) {
	if f := x.pick(r.Method + r.URL.String() + r.Header.Get("Range")); f != nil {
		f(w, r, store)
	} else {
		store.ServeHTTP(w, r)
	}
}

func (x *Weather) pick(request string) Fault {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.passed++
	if x.passed < x.Every || x.spoiled[request] {
		return nil
	}
	if x.spoiled == nil {
		x.spoiled = map[string]bool{}
	}
	f := x.Faults[len(x.spoiled)%len(x.Faults)]
	x.passed, x.spoiled[request] = 0, true
	return f
}

// Spoiled returns how many requests have met a fault.
func (x *Weather) Spoiled() int {
	x.mu.Lock()
	defer x.mu.Unlock()
	return len(x.spoiled)
}

// ReadOnly refuses all but reads, as a store does for credentials that allow no more.
var ReadOnly = When(func(r *http.Request) bool { return r.Method != http.MethodGet }, Refuse(http.StatusForbidden, "AccessDenied"))

// Late drops the connection, and hands over a function by which the store gets the request after all.
func Late(keep func(deliver func())) Fault {
	return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if body, err := io.ReadAll(r.Body); err == nil {
			late := r.Clone(context.Background())
			late.Body = io.NopCloser(bytes.NewReader(body))
			keep(func() { store.ServeHTTP(httptest.NewRecorder(), late) })
		}
		Drop(w, r, store)
	}
}

// OnePerSecond refuses a put that follows another to the same key too soon.
func OnePerSecond() Fault {
	var mu sync.Mutex
	last := map[string]time.Time{}
	return When(func(r *http.Request) bool {
		mu.Lock()
		defer mu.Unlock()
		tooSoon := r.Method == http.MethodPut && time.Since(last[r.URL.Path]) < time.Second
		if r.Method == http.MethodPut && !tooSoon {
			last[r.URL.Path] = time.Now()
		}
		return tooSoon
	}, Refuse(http.StatusTooManyRequests, "TooManyRequests"))
}
