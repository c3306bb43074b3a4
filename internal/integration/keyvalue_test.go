package integration

import (
	"bufio"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/valyala/fasthttp"
	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

// front speaks HTTP to a key-value front by hand, so that no client library tidies the path.
type front struct {
	t       *testing.T
	address string
}

func frontOf(t *testing.T, sidecar *cqltest.Sidecar) front {
	return front{t: t, address: sidecar.KeyValue.String()}
}

// expect sends a request, and fails the test unless the response has the status.
func (f front) expect(status int, method, target, body string, headers ...string) *fasthttp.Response {
	f.t.Helper()
	conn, err := new(net.Dialer).DialContext(f.t.Context(), "tcp", f.address)
	must(f.t, err)
	defer conn.Close()
	if !strings.HasPrefix(strings.Join(headers, ""), "Host:") {
		headers = append(headers, "Host: localhost")
	}
	const format = "%s /v1/kv/%s HTTP/1.1\r\nContent-Length: %d\r\n%s\r\n\r\n%s"
	go fmt.Fprintf(conn, format, method, target, len(body), strings.Join(headers, "\r\n"), body)
	response := new(fasthttp.Response)
	must(f.t, response.Read(bufio.NewReader(conn)))
	lacksErrorBody := status >= 400 && !strings.HasPrefix(string(response.Body()), `{"error":"`)
	if response.StatusCode() != status || lacksErrorBody {
		f.t.Fatalf("%s %.80s: got %d %.200s, want %d", method, target, response.StatusCode(), response.Body(), status)
	}
	return response
}

// checkBasics runs what must hold on every store.
func (f front) checkBasics() {
	keys := []string{"plain", "a//b/../c/.", "a/c", "%2Fslash%3F%25+%00%FF", "';%20DROP"}
	for _, key := range keys {
		f.expect(404, "GET", key, "")
		f.expect(204, "PUT", key, "\x00value of "+key)
	}
	for _, key := range keys {
		for _, query := range []string{"", "?consistency=strong", "?consistency=bounded&max_stale=0s"} {
			got := f.expect(200, "GET", key+query, "")
			if string(got.Body()) != "\x00value of "+key || len(got.Header.Peek("Manx-Replica")) == 0 {
				f.t.Errorf("%s%s: got %s", key, query, got)
			}
		}
	}
	f.expect(200, "GET", "a%2F%2Fb%2F..%2Fc%2F.", "")
	for _, value := range []string{"", strings.Repeat("x", 1<<20)} {
		f.expect(204, "PUT", "plain", value)
		if got := f.expect(200, "GET", "plain", "").Body(); string(got) != value {
			f.t.Errorf("a value of %d bytes came back with %d", len(value), len(got))
		}
	}
	f.expect(204, "DELETE", "plain", "")
	f.expect(404, "GET", "plain", "")
	f.expect(404, "GET", "never?consistency=weak", "")

	for _, target := range []string{
		"", "%zz", "k?consistency=any", "k?max_stale=1s", "k?consistency=bounded&max_stale=-1s", "k?consistancy=weak",
	} {
		f.expect(400, "GET", target, "")
	}
	f.expect(400, "PUT", "k", "v", "If-Match:")
	f.expect(405, "POST", "k", "")
	f.expect(403, "GET", "k", "", "Host: rebound.example")
}

func TestKeyValueOnCassandra(t *testing.T) {
	f := frontOf(t, startSidecar(t, "--kv-table=app.kv", "--kv-create"))
	f.checkBasics()
	got := f.expect(400, "PUT", "k", "v", `If-Match: "1"`).Body()
	if !strings.Contains(string(got), "the last write wins") {
		t.Errorf("got %s", got)
	}
	guarded := frontOf(t, startSidecar(t, "--kv-table=app.kv", "--kv-token=secret", "--kv-max-value-size=10"))
	guarded.expect(401, "GET", "a/c", "")
	guarded.expect(401, "GET", "a/c", "", "Authorization: Bearer wrong")
	guarded.expect(200, "GET", "a/c", "", "Authorization: Bearer secret")
	guarded.expect(413, "PUT", "a/c", "eleven byte", "Authorization: Bearer secret")
}

func TestWriteThatAFrozenNodeHeldDoesNotUndoALaterOne(t *testing.T) {
	node := realCluster(t).Nodes[2]
	sidecar := startSidecar(t, "--kv-table=app.kv", "--kv-create", "--policy=round-robin")
	f := frontOf(t, sidecar)
	ofNode := func(metric string) float64 { return sidecar.Metrics(t)[metric+`{replica="`+node.Address()+`"}`] }
	cqltest.Eventually(t, "the node coordinates writes", func() bool {
		f.expect(204, "PUT", "held", "first")
		return ofNode("manx_replica_served_total") > 5
	})

	direct := connectOnlyTo(t, shared.cluster.Nodes[0])
	node.Freeze()
	defer node.Thaw()
	var writes sync.WaitGroup
	var answered atomic.Int64
	put := func(value string) {
		writes.Go(func() {
			f.expect(204, "PUT", "held", value)
			answered.Inc()
		})
	}
	for range 6 {
		put("earlier")
	}
	cqltest.Eventually(t, "the node holds the writes that the others have not answered", func() bool {
		done := answered.Load()
		held := ofNode("manx_replica_outstanding_requests")
		return held > 0 && done+int64(held) >= 6
	})
	exec(t, direct, "INSERT INTO app.kv (key, value) VALUES (?, ?)", "held", "later")
	node.Thaw()
	writes.Wait()
	if got := f.expect(200, "GET", "held", "").Body(); string(got) != "later" {
		t.Errorf("got %q", got)
	}
}

func TestKeyValueOnStockEtcd(t *testing.T) {
	stock := startSecureEtcd(t)
	flags := append(stock.flags("app"), "--kv-max-value-size=4MiB", "--request-timeout=80s", "--connect-timeout=10m")
	f := frontOf(t, cqltest.StartSidecar(t, flags...))
	f.checkBasics()
	if got := stock.control("get", "a//b/../c/.", "--print-value-only"); got != "\x00value of a//b/../c/.\n" {
		t.Errorf("etcdctl reads %q", got)
	}
	f.expect(403, "PUT", "~outside", "the role's range")

	for _, size := range []int{1_600_000, 3_000_000} { // beyond etcd's limit, and beyond that of its gRPC
		f.expect(413, "PUT", "big", strings.Repeat("x", size))
	}

	f.expect(412, "PUT", "cas", "0", "If-Match: *")
	first := "If-Match: " + string(f.expect(204, "PUT", "cas", "1", "If-None-Match: *").Header.Peek("ETag"))
	f.expect(412, "PUT", "cas", "x", "If-None-Match: *")
	second := "If-Match: " + string(f.expect(204, "PUT", "cas", "2", first).Header.Peek("ETag"))
	f.expect(412, "PUT", "cas", "x", first)
	f.expect(412, "DELETE", "cas", "", first)
	got := f.expect(200, "GET", "cas", "")
	if string(got.Body()) != "2" || "If-Match: "+string(got.Header.Peek("ETag")) != second {
		t.Errorf("got %s", got)
	}
	f.expect(204, "DELETE", "cas", "", second)

	stock.checkWritesArriveAtTheLeader(f)
	stock.checkMaintenance()

	frozen := stock.leader()
	frozen.Freeze()
	defer frozen.Thaw()
	f.expect(200, "GET", "counted", "") // it is sent to the frozen leader, and follows the election
}
