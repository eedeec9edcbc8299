package service

import (
	"context"
	"errors"
	"log"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/rs/zerolog"
	"golang.org/x/net/netutil"
)

const (
	listenAgainAfter = 2 * time.Second
	// maxScrapers keeps clients from using up the descriptors that the nodes need.
	maxScrapers   = 16
	scrapeTimeout = 10 * time.Second
)

// An exporter serves metrics over HTTP. Files matter more than their metrics, so
// an address that is taken, or not up yet, draws a warning and is tried again.
type exporter struct {
	address  string
	log      zerolog.Logger
	listener net.Listener // nil until the address is ours
}

// newExporter listens at once, while a warning can still reach the terminal.
func newExporter(address string, log zerolog.Logger) *exporter {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		log.Warn().Err(err).Msg("no metrics until their address is free")
	}
	return &exporter{address, log, listener}
}

// run serves until ctx ends.
func (e *exporter) run(ctx context.Context, volume prometheus.Collector) {
	for e.listener == nil {
		select {
		case <-ctx.Done():
			return
		case <-time.After(listenAgainAfter):
			e.listener, _ = net.Listen("tcp", e.address) // one warning is enough
		}
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(volume, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	complaints := log.New(e.log.With().Str(zerolog.LevelFieldName, "warn").Logger(), "metrics: ", 0)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorLog: complaints}))
	mux.Handle("GET /{$}", http.RedirectHandler("/metrics", http.StatusFound))
	server := &http.Server{Handler: mux, ErrorLog: complaints, ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()

	e.log.Info().Stringer("address", e.listener.Addr()).Msg("serving metrics")
	if err := server.Serve(netutil.LimitListener(e.listener, maxScrapers)); !errors.Is(err, http.ErrServerClosed) {
		e.log.Warn().Err(err).Msg("no more metrics until the next mount")
	}
}

// close frees the address if run was never called.
func (e *exporter) close() {
	if e.listener != nil {
		_ = e.listener.Close()
	}
}
