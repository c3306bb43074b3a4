package released

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/manx-proxy/manx/bench/standin"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/support/child"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

// deployment is a sidecar on stand-in nodes, and its optimizer.
type deployment struct {
	t    *testing.T
	seen facts
	// addresses are by the name of the port: cql, kv, admin and optimizer.
	addresses map[string]string
	// releasedReport is one that a released sidecar has sent, and lastReport the latest of this sidecar.
	releasedReport string
	lastReport     atomic.Pointer[string]
}

const anyPort = "127.0.0.1:0"

// observeServers notes the routes, their replies and the metrics, on a table whose quorums a release has stored.
func observeServers(t *testing.T, seen facts, v version, folder string, paths []string) {
	node := startCluster(t, 3)
	var rows map[string]struct{ Key, Value string }
	check(json.Unmarshal(must(os.ReadFile(filepath.Join(folder, "quorums.json"))), &rows))
	insertRow(t, node, rows["steady"].Key, rows["steady"].Value)

	d := &deployment{
		t:              t,
		seen:           seen,
		addresses:      map[string]string{},
		releasedReport: string(must(os.ReadFile(filepath.Join(folder, "report.json")))),
	}
	d.start(v.manx, "optimizer", "--optimizer-bind", anyPort, "--interval", "200ms")
	d.startSidecar(v.manx, node, "--pprof", "--optimizer", d.relayReports())

	d.observeUnderTraffic()
	for _, port := range []string{"admin", "kv", "optimizer"} {
		d.observeRoutes(port, paths)
	}
	d.observeRefusals()
}

// startCluster returns the address of the first node. Each has a replica of every key.
func startCluster(t *testing.T, nodes int) string {
	cluster := must(standin.Start(standin.Options{Nodes: nodes, Factor: nodes}))
	t.Cleanup(cluster.Close)
	return cluster.Nodes()[0].Address()
}

func (d *deployment) startSidecar(manx, contactPoint string, flags ...string) {
	d.start(manx, "serve", append(flags,
		"--contact-points", contactPoint,
		"--bind", anyPort,
		"--http-bind", anyPort,
		"--kv-bind", anyPort,
		"--kv-table", "standin.items")...)
}

// start runs manx until the test ends, and learns its addresses from its log.
func (d *deployment) start(manx, subcommand string, flags ...string) {
	log := &cqltest.Log{}
	cmd := command(d.t, manx, append([]string{subcommand, "--log-format", "json"}, flags...)...)
	cmd.Stderr = log
	process := must(child.Start(cmd))
	d.t.Cleanup(process.Kill)

	servingLine := regexp.MustCompile(`.*"msg":"serving".*\n`)
	cqltest.Eventually(d.t, "manx "+subcommand+" logs that it is serving", func() bool {
		if process.HasExited() {
			d.t.Fatalf("manx %s has ended: %s", subcommand, log)
		}
		return servingLine.MatchString(log.String())
	})
	line := servingLine.FindString(log.String())
	d.seen.addJSON(d.t, "log of manx "+subcommand, line)
	var fields map[string]any
	check(json.Unmarshal([]byte(line), &fields))
	for name, value := range fields {
		d.addresses[name] = fmt.Sprint(value)
	}
}

// relayReports returns a URL that leads to the optimizer, and keeps the last report sent to it.
func (d *deployment) relayReports() string {
	optimizer := "http://" + d.addresses["optimizer"]
	relay := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		report, _ := io.ReadAll(r.Body)
		d.lastReport.Store(new(string(report)))
		answer, err := fetch(r.Context(), r.Method, optimizer+r.URL.Path, string(report))
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		w.WriteHeader(answer.status)
		_, _ = io.WriteString(w, answer.body)
	}))
	d.t.Cleanup(relay.Close)
	return relay.URL
}

// observeUnderTraffic sends reads and reports until each reply has what they add to it, and notes it then.
// Advice and reports expire within seconds, so a later reply may lack it again.
func (d *deployment) observeUnderTraffic() {
	client := cqltest.Connect(d.t, d.addresses["cql"])
	read := client.Prepare("SELECT v FROM standin.t WHERE k = ?")(frame.Quorum, []byte("k"))
	awaited := map[string][]string{
		"admin GET /metrics":                {`manx_leader_info`, `manx_replica_queue`, `manx_quorum_hot_keys`},
		"admin GET /status.json":            {`"recommended"`, `"history":[{"share"`, `"hot":[{`},
		"optimizer GET /metrics":            {`manx_optimizer_recommended`},
		"optimizer GET /v1/recommendations": {`"mean_ms"`},
		"optimizer GET /v1/observations":    {`"clients in dc1"`, `"clients in east"`},
		"optimizer POST /v1/sync":           {`"reason"`},
	}
	const patience = 45 * time.Second
	deadline := time.Now().Add(patience)
	hasReport := false
	for len(awaited) > 0 || !hasReport {
		if time.Now().After(deadline) {
			d.t.Errorf("after %v, the sidecar's report (seen: %t) or one of these is incomplete: %q",
				patience, hasReport, awaited)
			return
		}
		client.Must(read)
		d.ask("optimizer", http.MethodPost, "/v1/sync", d.releasedReport)
		maps.DeleteFunc(awaited, d.noteIfComplete)
		if report := d.lastReport.Load(); report != nil && hasAll(*report, `"strong-read"`, `"leader"`, `"rtt_ms"`) {
			d.seen.addJSON(d.t, "report of the sidecar", *report)
			hasReport = true
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// noteIfComplete makes a request, and reports whether the reply has all the texts.
func (d *deployment) noteIfComplete(request string, texts []string) bool {
	words := strings.Fields(request)
	r := d.probe(words[0], words[1], words[2])
	if !hasAll(r.body, texts...) {
		return false
	}
	d.noteReply("route", request, r)
	return true
}

func hasAll(text string, parts ...string) bool {
	return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, part) })
}

var (
	metricType = regexp.MustCompile(`(?m)^# TYPE (manx_\w+) (\w+)$`)
	sample     = regexp.MustCompile(`(?m)^(manx_\w+)(.*)$`)
	label      = regexp.MustCompile(`[{,](\w+)="`)
)

// noteMetrics leaves out those of Go and of the process, which are Prometheus's to name.
func (d *deployment) noteMetrics(port, page string) {
	for _, match := range metricType.FindAllStringSubmatch(page, -1) {
		d.seen[fmt.Sprintf("metric %s %s", port, match[1])] = match[2]
	}
	for _, match := range sample.FindAllStringSubmatch(page, -1) {
		var names []string
		for _, pair := range label.FindAllStringSubmatch(match[2], -1) {
			names = append(names, pair[1])
		}
		d.seen[fmt.Sprintf("metric %s %s labels", port, match[1])] = fmt.Sprint(names)
	}
}
