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

	"github.com/lrcfs/lrcfs/internal/clock"
)

const (
	listenAgainAfter = 2 * time.Second
	// maxScrapers keeps clients from using up the descriptors that the nodes need.
	maxScrapers   = 16
	scrapeTimeout = 10 * time.Second
)

// listenForScrapes is called early, while a warning can still reach the terminal.
// Files matter more than their metrics, so an address that is taken, or not up
// yet, draws only that warning, and export tries it again.
func (s *service) listenForScrapes(address string) {
	var err error
	s.metricsAddress = address
	if s.scrapes, err = net.Listen("tcp", address); err != nil {
		s.log.Warn().Err(err).Msg("no metrics until their address is free")
	}
}

// export serves metrics over HTTP until ctx ends, if any are wanted.
func (s *service) export(ctx context.Context) {
	if s.metricsAddress == "" {
		return
	}
	for s.scrapes == nil {
		if !clock.Sleep(ctx, listenAgainAfter) {
			return
		}
		s.scrapes, _ = net.Listen("tcp", s.metricsAddress) // one warning is enough
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(prometheus.CollectorFunc(s.collect))
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	complaints := log.New(s.log.With().Str(zerolog.LevelFieldName, "warn").Logger(), "metrics: ", 0)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorLog: complaints}))
	mux.Handle("GET /{$}", http.RedirectHandler("/metrics", http.StatusFound))
	server := &http.Server{Handler: mux, ErrorLog: complaints, ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()

	s.log.Info().Stringer("address", s.scrapes.Addr()).Msg("serving metrics")
	if err := server.Serve(netutil.LimitListener(s.scrapes, maxScrapers)); !errors.Is(err, http.ErrServerClosed) {
		s.log.Warn().Err(err).Msg("no more metrics until the next mount")
	}
}
