package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
)

const (
	// lastWords is how long a client that does not read may hold up Drain.
	lastWords = time.Second
	// acceptPause is the wait after a failed accept, as when descriptors run out.
	acceptPause = 50 * time.Millisecond
	// progressQueue is how many reports may wait for a slow client.
	progressQueue = 64
)

const restartAdvice = "it may be another version of lrcfs, so unmount and mount again"

type handler func(ctx context.Context, body json.RawMessage, report func(Progress)) (reply, error)

// Server answers calls at one address.
type Server struct {
	listener *net.UnixListener
	uid      int

	serving, open context.Context // end at Drain and at Close
	drain, close  context.CancelFunc

	mu       sync.Mutex // also orders the start of a call and Drain
	handlers map[string]handler
	calls    sync.WaitGroup
}

// Listen takes the address, or fails with ErrTaken. Callers wait until Serve.
func Listen(a Address) (*Server, error) {
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: a.name})
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, ErrTaken
	}
	if err != nil {
		return nil, err
	}
	s := &Server{listener: listener, uid: os.Geteuid(), handlers: map[string]handler{}}
	s.serving, s.drain = context.WithCancel(context.Background())
	s.open, s.close = context.WithCancel(context.Background())
	return s, nil
}

// Handle has fn answer the calls of that name, each in its own goroutine. Its
// context ends when the client hangs up or the server drains. report never
// waits: a client that falls behind misses the older reports. fn must not itself
// call Drain or Close, which wait for it.
func Handle[Req, Res any](s *Server, name string, fn func(ctx context.Context, req Req, report func(Progress)) (Res, error)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handlers[name] = func(ctx context.Context, body json.RawMessage, report func(Progress)) (reply, error) {
		var req Req
		if err := json.Unmarshal(body, &req); err != nil {
			return reply{}, fmt.Errorf("the running process cannot read the request (%w); %s", err, restartAdvice)
		}
		res, err := fn(ctx, req, report)
		if err != nil {
			return reply{}, err
		}
		result, err := json.Marshal(res)
		return reply{Result: result, bulk: *bulkOf(&res)}, err
	}
}

// Serve starts answering calls in the background.
func (s *Server) Serve() {
	go func() {
		for {
			conn, err := s.listener.AcceptUnix()
			switch {
			case err == nil:
				go s.converse(conn)
			case errors.Is(err, net.ErrClosed):
				return
			default:
				time.Sleep(acceptPause)
			}
		}
	}()
}

// Drain cancels the running handlers and waits for them. The calls that this
// cuts short, and all new ones, are held until Close and then get ErrGone. So a
// command that meets a closing volume waits until it can open that itself.
func (s *Server) Drain() {
	s.mu.Lock()
	s.drain()
	s.mu.Unlock()
	s.calls.Wait()
}

// Close drains the server and frees its address.
func (s *Server) Close() error {
	s.Drain()
	defer s.close() // last, so that whoever is told ErrGone finds the address free
	if err := s.listener.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

func (s *Server) converse(conn *net.UnixConn) {
	defer conn.Close()
	if _, uid, err := peerOf(conn); err != nil || !mayCall(uid, s.uid) {
		send(conn, reply{Error: remote(otherUser(s.uid))})
		return
	}
	defer context.AfterFunc(s.open, func() { conn.Close() })()
	req, err := readLine[request](bufio.NewReader(conn), maxRequest)
	if err != nil {
		send(conn, reply{Error: remote(fmt.Errorf("the running process cannot read the request: %w", err))})
		return
	}
	present, leave := context.WithCancel(context.Background())
	defer leave()
	go func() {
		_, _ = io.Copy(io.Discard, conn) // until the client hangs up, or Close
		leave()
	}()
	if !s.answer(present, conn, req) {
		<-present.Done()
	}
}

// answer runs a call, and reports false if Drain has left it without an answer.
func (s *Server) answer(present context.Context, conn *net.UnixConn, req request) bool {
	handle := s.begin(req.Call)
	if handle == nil {
		return false
	}
	defer s.calls.Done()
	ctx, cancel := context.WithCancel(s.serving)
	defer cancel()
	defer context.AfterFunc(present, cancel)()

	progress := startRelay(conn)
	result, err := handle(ctx, req.Body, progress.report)
	defer context.AfterFunc(s.serving, func() {
		clock.AfterFunc(lastWords, func() { _ = conn.SetWriteDeadline(time.Now()) })
	})()
	progress.finish()
	switch {
	case err == nil:
		send(conn, result)
	case errors.Is(err, context.Canceled) && s.serving.Err() != nil:
		return false
	default:
		send(conn, reply{Error: remote(err)})
	}
	return true
}

// begin counts a call and returns its handler, or nil after Drain.
func (s *Server) begin(name string) handler {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.serving.Err() != nil {
		return nil
	}
	s.calls.Add(1)
	if handle := s.handlers[name]; handle != nil {
		return handle
	}
	return func(context.Context, json.RawMessage, func(Progress)) (reply, error) {
		return reply{}, fmt.Errorf("the running process does not know the call %.64q; %s", name, restartAdvice)
	}
}

// A relay carries progress to a client without ever holding up the handler,
// which may be repairing a volume while its client is suspended.
type relay struct {
	mu       sync.Mutex
	queue    chan Progress
	finished bool
	sender   sync.WaitGroup
}

func startRelay(w io.Writer) *relay {
	r := &relay{queue: make(chan Progress, progressQueue)}
	r.sender.Go(func() {
		for p := range r.queue {
			send(w, reply{Progress: &p})
		}
	})
	return r
}

func (r *relay) report(p Progress) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.finished {
		return
	}
	if len(r.queue) == cap(r.queue) {
		select {
		case <-r.queue:
		default:
		}
	}
	r.queue <- p
}

// finish returns once the queued reports have been sent.
func (r *relay) finish() {
	r.mu.Lock()
	r.finished = true
	close(r.queue)
	r.mu.Unlock()
	r.sender.Wait()
}
