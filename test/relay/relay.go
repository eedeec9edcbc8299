// Package relay stands for a network that tests can cut, stall and slow.
package relay

import (
	"net"
	"sync"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/buffer"
)

// A Relay lies between a client and a server on loopback.
type Relay struct {
	listener net.Listener
	running  sync.WaitGroup

	mu      sync.Mutex
	changed *sync.Cond
	weather Weather
	conns   map[net.Conn]bool
	dials   int
}

// Weather is the state of the network. The zero value is perfect.
type Weather struct {
	Down    bool          // links are cut, and new ones refused
	Stalled bool          // nothing moves, and nothing tells of that
	Delay   time.Duration // added to each round trip
	Uplink  int           // bytes a second to the server, on each link; 0 is no limit
}

// New passes connections on to a server, until the test ends.
func New(t testing.TB, server string) *Relay {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	r := &Relay{listener: listener, conns: map[net.Conn]bool{}}
	r.changed = sync.NewCond(&r.mu)
	r.running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			r.running.Go(func() { r.connect(client, server) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		r.Set(Weather{Down: true})
		r.running.Wait()
	})
	return r
}

// Address is where clients connect.
func (r *Relay) Address() string { return r.listener.Addr().String() }

// Set changes the weather.
func (r *Relay) Set(w Weather) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.weather = w
	if w.Down {
		for conn := range r.conns {
			_ = conn.Close()
		}
	}
	r.changed.Broadcast()
}

// Cut drops the links that there are, and lets new ones through.
func (r *Relay) Cut() {
	r.Set(Weather{Down: true})
	r.Set(Weather{})
}

// Dials counts the connections that were passed on.
func (r *Relay) Dials() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.dials
}

func (r *Relay) connect(client net.Conn, address string) {
	defer client.Close()
	server, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	defer server.Close()
	r.mu.Lock()
	down := r.weather.Down
	if !down {
		r.conns[client], r.conns[server] = true, true
		r.dials++
	}
	r.mu.Unlock()
	if down {
		return
	}
	var both sync.WaitGroup
	both.Go(func() { r.carry(client, server, true) })
	both.Go(func() { r.carry(server, client, false) })
	both.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.conns, client)
	delete(r.conns, server)
}

// await returns the weather once the network is not stalled.
func (r *Relay) await() Weather {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.weather.Stalled {
		r.changed.Wait()
	}
	return r.weather
}

type packet struct {
	buf *buffer.Buffer
	due time.Time
}

// carry moves one direction, and closes both when that ends.
func (r *Relay) carry(from, to net.Conn, up bool) {
	const packetSize, inFlight = 64 << 10, 1024
	queue := make(chan packet, inFlight)
	go func() {
		defer close(queue)
		for {
			buf := buffer.Get(packetSize)
			if w := r.await(); up && w.Uplink > 0 {
				buf.B = buf.B[:min(packetSize, w.Uplink/20+1)]
			}
			n, err := from.Read(buf.B)
			if err != nil {
				return
			}
			w := r.await()
			if up && w.Uplink > 0 {
				time.Sleep(time.Duration(n) * time.Second / time.Duration(w.Uplink))
			}
			buf.B = buf.B[:n]
			queue <- packet{buf, time.Now().Add(w.Delay / 2)}
		}
	}()
	for p := range queue {
		time.Sleep(time.Until(p.due))
		if _, err := to.Write(p.buf.B); err != nil {
			_ = from.Close()
		}
		p.buf.Release()
	}
	_, _ = from.Close(), to.Close()
}
