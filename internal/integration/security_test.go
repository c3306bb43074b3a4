package integration

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/sidecar/doctor"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

func TestCassandraChecksEachLoginAndItsPermissions(t *testing.T) {
	admin := connectDirectly(t)
	name := table(t, admin, "k text PRIMARY KEY")
	for _, role := range []string{"reader", "nobody"} {
		exec(t, admin, fmt.Sprintf("CREATE ROLE %s WITH LOGIN = true AND PASSWORD = '%[1]s-secret'", role))
	}
	exec(t, admin, "GRANT SELECT ON "+name+" TO reader")
	// The sidecar's own role needs no grant at all.
	sidecar := startSecureSidecar(t, "-u", "nobody", "-p", "nobody-secret")

	wrong := login("127.0.0.1", "reader", "wrong")
	_, got := cqltest.TryConnect(t, sidecar.Address, wrong)
	wrong.TLS = shared.cluster.TLS(shared.cluster.Nodes[0].IP)
	_, want := cqltest.TryConnect(t, shared.cluster.Nodes[0].Address(), wrong)
	if want == nil || fmt.Sprintf("%#v", got) != fmt.Sprintf("%#v", want) {
		t.Errorf("a wrong password got %v, and directly %v", got, want)
	}

	superuser := cqltest.Connect(t, sidecar.Address, login("127.0.0.1", cluster.Superuser, cluster.Superuser))
	reader := cqltest.Connect(t, sidecar.Address, login("127.0.0.1", "reader", "reader-secret"))
	write := superuser.Prepare("INSERT INTO "+name+" (k) VALUES (?)")(frame.One, []byte("k"))
	for range 10 {
		superuser.Must(write)
		cqltest.WantError(t, reader.Ask(write), frame.Unauthorized)
		reader.Must(reader.Query("SELECT * FROM " + name))
	}
	if strings.Contains(sidecar.Log.String(), "secret") {
		t.Error("a password is in the log")
	}
}

func TestThreeHundredLoginsAtOnce(t *testing.T) {
	admin := connectDirectly(t)
	sidecar := startSecureSidecar(t)
	const roles = 10
	for role := range roles {
		exec(t, admin, fmt.Sprintf("CREATE ROLE storm%d WITH LOGIN = true AND PASSWORD = 'secret'", role))
	}
	var logins sync.WaitGroup
	for i := range 300 {
		logins.Go(func() {
			options := login("127.0.0.1", fmt.Sprint("storm", i%roles), "secret")
			if _, err := cqltest.TryConnect(t, sidecar.Address, options); err != nil {
				t.Error(err)
			}
		})
	}
	logins.Wait()
}

func TestDoctorOnARealCluster(t *testing.T) {
	report, err := runDoctor(t, sidecarFlags(t)...)
	for _, want := range []string{
		"all 3 in the data center answer",
		"GossipingPropertyFileSnitch lets",
		shared.cluster.Nodes[1].Address() + ": reports its queue",
		shared.cluster.Nodes[2].Address() + ": not installed",
	} {
		if err != nil || !strings.Contains(report, want) {
			t.Errorf("got %v, want %q in:\n%s", err, want, report)
		}
	}
	report, err = runDoctor(t, "-c", shared.cluster.Nodes[0].IP)
	if err == nil || !strings.Contains(report, "seems to require TLS") {
		t.Errorf("without TLS, got %v and:\n%s", err, report)
	}
}

func runDoctor(t *testing.T, flags ...string) (string, error) {
	var report strings.Builder
	err := doctor.Run(t.Context(), cqltest.Settings(t, flags...), &report)
	return report.String(), err
}
