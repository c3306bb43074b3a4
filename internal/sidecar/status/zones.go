package status

import (
	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/support/metrics"
)

// Rack is the sidecar's rack, with its totals.
type Rack struct {
	cassandra.RackStats
	// These are the shares, from 0 to 1, that have left the rack in the last ten seconds.
	RequestsLeaving float64 `json:"requests_leaving"`
	BytesLeaving    float64 `json:"bytes_leaving"`
}

func (m *Monitor) sampleRack(totals *cassandra.RackStats) {
	if totals == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.rackSamples = append(m.rackSamples, *totals)
	m.rackSamples = m.rackSamples[max(0, len(m.rackSamples)-recentSamples):]
}

// describeRack returns nil without a rack. The caller holds m.mu.
func (m *Monitor) describeRack(now *cassandra.RackStats) *Rack {
	if now == nil {
		return nil
	}
	var then cassandra.RackStats
	if len(m.rackSamples) == recentSamples {
		then = m.rackSamples[0]
	}
	leaving := func(inside, outside int64) float64 { return float64(outside) / float64(max(inside+outside, 1)) }
	return &Rack{
		RackStats:       *now,
		RequestsLeaving: leaving(now.Inside.Requests-then.Inside.Requests, now.Outside.Requests-then.Outside.Requests),
		BytesLeaving:    leaving(now.Inside.Bytes-then.Inside.Bytes, now.Outside.Bytes-then.Outside.Bytes),
	}
}

func collectRack(sink metrics.Sink, s *cassandra.RackStats) {
	sink.Gauge("rack_found", "1 if --rack names one rack of the local data center.", metrics.Truth(s.Name != ""))
	for where, traffic := range map[string]cassandra.Traffic{"inside": s.Inside, "outside": s.Outside} {
		sink.Counter("rack_requests_total", "Requests sent to nodes inside and outside the sidecar's rack.",
			float64(traffic.Requests), "where", where)
		sink.Counter("rack_bytes_total", "The bytes of them and their replies, before compression.",
			float64(traffic.Bytes), "where", where)
	}
}

func collectFailover(sink metrics.Sink, s *cassandra.FailoverStats) {
	sink.Counter("failovers_total", "Times that requests have failed over to another data center.", float64(s.Count))
	isShown := map[string]bool{} // a name may have been given twice
	for _, name := range s.DataCenters {
		if !isShown[name] {
			sink.Gauge("failover_active", "1 while this data center serves in place of the local one.",
				metrics.Truth(name == s.Active), "data_center", name)
		}
		isShown[name] = true
	}
}
