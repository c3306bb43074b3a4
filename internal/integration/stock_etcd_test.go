package integration

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	osexec "os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/manx-proxy/manx/backends/etcd"
	"github.com/manx-proxy/manx/internal/support/child"
	"github.com/manx-proxy/manx/internal/support/testca"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
	"github.com/manx-proxy/manx/optimizer/api"
)

// stockEtcd is three processes of the etcd on PATH, with TLS and logins. Member i is named by its index.
type stockEtcd struct {
	t         *testing.T
	authority *testca.Authority
	ips       []string
	processes []*child.Process
}

func startStockEtcd(t *testing.T) *stockEtcd {
	for _, tool := range []string{"etcd", "etcdctl"} {
		if _, err := osexec.LookPath(tool); err != nil {
			cqltest.Lacking(t, tool+" is not on PATH; on Debian: apt-get install etcd-server etcd-client")
		}
	}
	dir := t.TempDir()
	subnet := fmt.Sprintf("127.%d.%d.", 1+rand.N(254), rand.N(256))
	authority, err := testca.New(filepath.Join(dir, "ca.pem"))
	must(t, err)
	s := &stockEtcd{t: t, authority: authority, ips: []string{subnet + "1", subnet + "2", subnet + "3"}}
	peers := fmt.Sprintf("0=http://%s:2380,1=http://%s:2380,2=http://%s:2380", s.ips[0], s.ips[1], s.ips[2])
	for i, ip := range s.ips {
		identity := filepath.Join(dir, ip+".pem")
		peer := "http://" + ip + ":2380"
		must(t, authority.Issue(identity, ip))
		member := osexec.CommandContext(t.Context(), "etcd",
			"--name", fmt.Sprint(i), "--data-dir", filepath.Join(dir, ip),
			"--listen-client-urls", s.url(i), "--advertise-client-urls", s.url(i),
			"--cert-file", identity, "--key-file", identity,
			"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer,
			"--initial-cluster", peers, "--election-timeout", "3000")
		process, err := child.Start(member)
		must(t, err)
		t.Cleanup(process.Kill)
		s.processes = append(s.processes, process)
	}
	for _, command := range []string{
		"user add root:secret", "user grant-role root root",
		"user add app:secret", "role add app", "user grant-role app app",
		"role grant-permission app readwrite ! ~",
		"auth enable",
	} {
		s.control(strings.Fields(command)...)
	}
	return s
}

func (s *stockEtcd) url(i int) string { return "https://" + s.ips[i] + ":2379" }

func (s *stockEtcd) flags(user string) []string {
	return []string{
		"--etcd-endpoints", s.url(0), "--etcd-ca-file", s.authority.File,
		"--etcd-username", user, "--etcd-password=secret",
	}
}

// control runs etcdctl as root, and returns what it prints.
func (s *stockEtcd) control(args ...string) string {
	s.t.Helper()
	asRoot := []string{
		"--endpoints", s.url(0), "--cacert", s.authority.File,
		"--user=root:secret", "--dial-timeout=1m", "--command-timeout=1m",
	}
	cmd := osexec.CommandContext(s.t.Context(), "etcdctl", slices.Concat(asRoot, args)...)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		s.t.Fatalf("etcdctl %q: %v: %s", args, err, &stderr)
	}
	return string(out)
}

func (s *stockEtcd) metric(i int, name string) float64 {
	client := fasthttp.Client{TLSConfig: s.authority.Client(s.ips[i])}
	defer client.CloseIdleConnections()
	_, page, err := client.Get(nil, s.url(i)+"/metrics")
	must(s.t, err)
	match := regexp.MustCompile(`(?m)^` + name + `.* (\S+)$`).FindSubmatch(page)
	if match == nil {
		return 0
	}
	value, err := strconv.ParseFloat(string(match[1]), 64)
	must(s.t, err)
	return value
}

func (s *stockEtcd) leader() *child.Process {
	for i, process := range s.processes {
		if s.metric(i, "etcd_server_is_leader") == 1 {
			return process
		}
	}
	s.t.Fatal("no member leads")
	return nil
}

// connect returns the optimizer's view of the cluster.
func (s *stockEtcd) connect() *etcd.Cluster {
	c := etcd.Connect(etcd.Config{
		Endpoints:      []string{s.url(1)},
		TLS:            s.authority.Client,
		Login:          func() (string, string) { return "root", "secret" },
		ConnectTimeout: time.Minute,
		Log:            slog.New(slog.DiscardHandler),
	})
	s.t.Cleanup(c.Close)
	return c
}

// checkWritesArriveAtTheLeader moves leadership round without a word to the sidecar,
// and counts by etcd's own metrics.
func (s *stockEtcd) checkWritesArriveAtTheLeader(f front) {
	const writes = `grpc_server_started_total\{grpc_method="Txn"`
	const each = 300
	admin := s.connect()
	atLeader := 0.0
	for leader := range s.ips {
		cqltest.Eventually(s.t, "leadership has moved", func() bool {
			ctx, cancel := context.WithTimeout(s.t.Context(), 10*time.Second)
			defer cancel()
			return s.metric(leader, "etcd_server_is_leader") == 1 || admin.Move(ctx, fmt.Sprint(leader)) == nil
		})
		atLeader -= s.metric(leader, writes)
		for range each {
			f.expect(204, "PUT", "counted", "v")
		}
		atLeader += s.metric(leader, writes)
	}
	share := atLeader / float64(each*len(s.ips))
	s.t.Logf("%.2f%% of the writes arrived at the leader", 100*share)
	if share < 0.99 || share > 1 {
		s.t.Fail()
	}
}

func (s *stockEtcd) checkMaintenance() {
	t := s.t
	ctx := s.t.Context()
	first := s.connect()
	second := s.connect()
	for _, c := range []*etcd.Cluster{first, second} {
		var health api.Health
		cqltest.Eventually(t, "all are healthy, and have measured their peers", func() bool {
			health, _ = c.Inspect(ctx)
			_, err := c.LongestLease(ctx)
			return err == nil && len(health.CaughtUp) == 3 && len(health.PeerRTT["0"]) == 2
		})
	}
	for i, c := range []*etcd.Cluster{first, second, first, second} {
		if decides, err := c.Claim(ctx, time.Hour); err != nil || decides != (c == first) {
			t.Errorf("claim %d: got %v, %v", i, decides, err)
		}
	}
	s.control("lease", "grant", "600")
	if longest, err := first.LongestLease(ctx); err != nil || longest != 10*time.Minute {
		t.Errorf("the longest lease is %v (%v)", longest, err)
	}
}
