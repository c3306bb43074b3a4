// Package metrics serves Prometheus metrics that are worked out when they are scraped, so that a
// request pays nothing for them.
package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/fasthttpadaptor"

	"github.com/manx-proxy/manx/internal/support/version"
)

// Sink takes the samples of one scrape. Names get the prefix manx_, and labels come as name, value, name, value.
type Sink chan<- prometheus.Metric

// Handler serves what collect gives, the version, and the usual metrics of a Go process.
func Handler(collect func(Sink)) fasthttp.RequestHandler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		Collector(collect),
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	return fasthttpadaptor.NewFastHTTPHandler(promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		ErrorHandling:      promhttp.ContinueOnError,
		DisableCompression: true, // whose tables would add more to the memory than all the metrics
	}))
}

// Collector gives what its function does, and the version.
type Collector func(Sink)

// Describe says nothing, which lets the set of metrics change.
func (Collector) Describe(chan<- *prometheus.Desc) {}

// Collect implements [prometheus.Collector].
func (c Collector) Collect(samples chan<- prometheus.Metric) {
	Sink(samples).Gauge("build_info", "1, labelled with the version.", 1, "version", version.String())
	c(samples)
}

func describe(name, help string, labels []string) *prometheus.Desc {
	byName := prometheus.Labels{}
	for i := 0; i < len(labels); i += 2 {
		byName[labels[i]] = strings.ToValidUTF8(labels[i+1], "?")
	}
	return prometheus.NewDesc("manx_"+name, help, nil, byName)
}

// Counter adds a total that only grows.
func (s Sink) Counter(name, help string, value float64, labels ...string) {
	s <- prometheus.MustNewConstMetric(describe(name, help, labels), prometheus.CounterValue, value)
}

// Gauge adds a present value.
func (s Sink) Gauge(name, help string, value float64, labels ...string) {
	s <- prometheus.MustNewConstMetric(describe(name, help, labels), prometheus.GaugeValue, value)
}

// Histogram adds cumulative buckets.
func (s Sink) Histogram(name, help string, count uint64, sum float64, buckets map[float64]uint64, labels ...string) {
	s <- prometheus.MustNewConstHistogram(describe(name, help, labels), count, sum, buckets)
}

// Truth returns 1 for true and 0 for false.
func Truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
