package integration

import (
	"bufio"
	"fmt"
	"os"
	osexec "os/exec"
	"path/filepath"
	"slices"
	"strings"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

func (r *etcdRun) etcdctlCommand(args string) *osexec.Cmd {
	flags := []string{"--endpoints", r.url, "--dial-timeout=1m", "--command-timeout=1m"}
	etcdctl := cqltest.Tool(r.t, "etcdctl", "etcd-client")
	return osexec.CommandContext(r.ctx, etcdctl, append(flags, strings.Fields(args)...)...)
}

// etcdctlOutput returns what etcdctl prints, apart from its log, and how it exits.
func (r *etcdRun) etcdctlOutput(args, input string) string {
	cmd := r.etcdctlCommand(args)
	cmd.Stdin = strings.NewReader(input)
	out, _ := cmd.CombinedOutput() // the state tells of a failure
	isLog := func(line string) bool { return strings.HasPrefix(line, `{"level":`) }
	lines := slices.DeleteFunc(strings.Split(string(out), "\n"), isLog)
	return strings.Join(lines, "\n") + cmd.ProcessState.String()
}

func (r *etcdRun) etcdctl(args string, wants ...string) string {
	r.t.Helper()
	out := r.etcdctlOutput(args, "")
	r.note(withoutChance(args), out, wants...)
	return out
}

// startEtcdctl starts a command that has no end. It returns functions that read its next lines, and interrupt it.
func (r *etcdRun) startEtcdctl(args string) (read func(lines int) string, interrupt func()) {
	cmd := r.etcdctlCommand(args)
	out := bufio.NewScanner(sure(cmd.StdoutPipe()))
	must(r.t, cmd.Start())
	read = func(lines int) string {
		var got []string
		for len(got) < lines && out.Scan() {
			got = append(got, out.Text())
		}
		return strings.Join(got, " ")
	}
	return read, func() {
		must(r.t, cmd.Process.Signal(os.Interrupt))
		_ = cmd.Wait() // some commands die of the signal
	}
}

func (r *etcdRun) etcdctlKeys() {
	first := r.put("ctl/a", "1")
	r.etcdctl("put ctl/a 2 --prev-kv", "OK\nctl/a\n1")
	r.etcdctl("put ctl/b 3 -w json", `"revision":`)
	r.etcdctl("get ctl/ --prefix --order=DESCEND --sort-by=KEY", "ctl/b\n3\nctl/a\n2")
	r.etcdctl("get ctl/ --prefix --limit=1 -w json", `"more":true`)
	r.etcdctl(fmt.Sprint("get ctl/a --rev=", first), "ctl/a\n1")
	r.leader()
	r.etcdctl("get ctl/b --consistency=s", "ctl/b\n3")
	const txn = "value(\"ctl/a\") = \"2\"\n\nput ctl/a 4\nget ctl/b\n\nget ctl/a\n\n"
	r.note("txn", r.etcdctlOutput("txn", txn), "SUCCESS")
	r.note("txn again", r.etcdctlOutput("txn", txn), "FAILURE", "ctl/a\n4")

	read, interrupt := r.startEtcdctl(fmt.Sprint("watch ctl/ --prefix --rev=", first))
	r.note("past events", read(12), "PUT ctl/a 1 PUT ctl/a 2 PUT ctl/b 3 PUT ctl/a 4")
	r.etcdctl("del ctl/b --prev-kv", "1\nctl/b\n3")
	r.note("a new event", read(2), "DELETE ctl/b")
	interrupt()

	r.etcdctl(fmt.Sprint("compaction --physical ", first+2), "compacted revision")
	r.leader()
	r.etcdctl(fmt.Sprint("get ctl/a --rev=", first), "has been compacted")
	r.etcdctl(fmt.Sprint("watch ctl/a --rev=", first), "has been compacted")
}

func (r *etcdRun) etcdctlLeases() {
	lease := strings.Fields(r.etcdctl("lease grant 600", "granted with TTL(600s)"))[1]
	r.etcdctl("put ctl/leased v --lease="+lease, "OK")
	r.etcdctl("lease timetolive --keys "+lease, "attached keys([ctl/leased])")
	r.etcdctl("lease keep-alive --once "+lease, "keepalived with TTL(600)")
	r.etcdctl("lease list", "found 1 leases")
	r.etcdctl("lease revoke "+lease, "revoked")
	r.etcdctl("lease revoke "+lease, "requested lease not found")

	r.etcdctl("lock ctl/lock echo held", "held\nexit status 0")
	for _, args := range []string{"lock ctl/turn", "elect ctl/turn proposal"} {
		readFirst, interruptFirst := r.startEtcdctl(args)
		r.note(args, readFirst(1), "ctl/turn/*")
		readSecond, interruptSecond := r.startEtcdctl(args)
		r.awaitKeys("ctl/turn/", 2)
		interruptFirst()
		r.note(args+", after waiting", readSecond(1), "ctl/turn/*")
		interruptSecond()
		r.awaitKeys("ctl/turn/", 0)
	}
}

func (r *etcdRun) etcdctlCluster() {
	members := r.etcdctlOutput("member list", "")
	byName := strings.Split(withoutChance(members), "\n")
	slices.Sort(byName)
	r.note("member list", strings.Join(byName, "\n"), "started, a,", "started, b,", "started, c,")
	if r.sidecar != "" && strings.Count(members, r.sidecar) != len(r.members) {
		r.t.Errorf("not every member is at the sidecar's address:\n%s", members)
	}
	r.etcdctl("endpoint health", "is healthy", "exit status 0")
	r.etcdctl("endpoint health --cluster", "is healthy", "exit status 0")
	r.leader()
	r.etcdctl("endpoint status -w json", `"version":"3.`)
	r.etcdctl("endpoint status --cluster -w json", `"version":"3.`)

	file := filepath.Join(r.t.TempDir(), "snapshot.db")
	saved := r.etcdctlOutput("snapshot save "+file, "")
	r.note("snapshot save", strings.ReplaceAll(saved, file, "FILE"), "Snapshot saved at FILE")
	// Restoring checks the hash at the end of the stream.
	restored := r.etcdctlOutput("snapshot restore "+file+" --data-dir="+file+".restored", "")
	r.note("snapshot restore", restored[strings.LastIndex(restored, "\n")+1:], "exit status 0")

	leader, _ := r.leader()
	heir := r.members[(slices.Index(r.members, leader)+1)%len(r.members)]
	heirID := sure(r.observer.Status(r.ctx, heir)).Header.MemberId
	r.etcdctl(fmt.Sprintf("move-leader %x", heirID), "Leadership transferred")
	if leader, _ := r.leader(); leader != heir {
		r.t.Errorf("%s leads, want %s", leader, heir)
	}
	r.etcdctl("put ctl/moved v", "OK")

	if r.sidecar == "" {
		return
	}
	for _, args := range []string{"defrag", "endpoint hashkv"} {
		if out := r.etcdctlOutput(args, ""); !strings.Contains(out, "about one particular member") {
			r.t.Errorf("%s is not refused with the reason: %s", args, out)
		}
	}
}

func (r *etcdRun) etcdctlAlarms() {
	r.etcdctl("alarm list", "exit status 0")
	_, leader := r.leader()
	alarm := &pb.AlarmRequest{Action: pb.AlarmRequest_ACTIVATE, MemberID: leader.Leader, Alarm: pb.AlarmType_NOSPACE}
	maintenance := clientv3.RetryMaintenanceClient(r.client, r.client.ActiveConnection())
	r.expect("raising an alarm", `"alarm":1`)(maintenance.Alarm(r.ctx, alarm))
	r.etcdctl("alarm list", "alarm:NOSPACE")
	r.etcdctl("put ctl/full v", "database space exceeded")
	r.etcdctl("get ctl/full", "exit status 0")
	r.http("GET", "/health", "", "", "503", `"health":"false"`)
	r.http("GET", "/health?exclude=NOSPACE", "", "")
	r.etcdctl("alarm disarm", "alarm:NOSPACE")
	r.etcdctl("put ctl/full v", "OK")
}

// logins turns them on, tries each kind of client, and turns them off again.
func (r *etcdRun) logins() {
	const root = "--user=root:secret "
	const app = "--user=app:secret "
	for _, name := range []string{"root", "app"} {
		r.etcdctl("user add "+name+":secret", "created")
		r.etcdctl("role add "+name, "created")
		r.etcdctl("user grant-role "+name+" "+name, "is granted")
	}
	r.etcdctl("role grant-permission app readwrite /app/ --prefix", "updated")
	r.etcdctl("auth enable", "Authentication Enabled")
	anonymous := r.observer
	defer func() { r.observer = anonymous }()
	r.observer = r.dial(clientv3.Config{Endpoints: r.members, Username: "root", Password: "secret"})
	r.leader()
	if r.sidecar != "" { // it now needs a login to find the members
		r.url = startEtcdSidecar(r.t, r.members, "--etcd-username=root", "--etcd-password=secret")
	}

	r.etcdctl("get /app/k", "user name is empty")
	r.etcdctl("--user=app:wrong get /app/k", "authentication failed")
	r.etcdctl(app+"put /app/k v", "OK")
	r.etcdctl(app+"get /app/k", "/app/k\nv")
	r.etcdctl(app+"put /other v", "permission denied")
	r.etcdctl(app+"watch /other", "exit status")
	r.etcdctl(app+"lock /app/lock echo held", "held")
	r.etcdctl(app+"user list", "permission denied")
	r.etcdctl(root+"user list", "app\nroot")
	r.etcdctl(root+"user get app --detail", "[/app/, /app0)")
	r.etcdctl(root+"role list", "app\nroot")
	r.etcdctl(root+"endpoint health", "is healthy")
	r.gatewayLogins()
	r.python("patroni", "app", "secret")

	r.etcdctl(root+"role revoke-permission app /app/ --prefix", "revoked")
	r.etcdctl(app+"get /app/k", "permission denied")
	r.etcdctl(root+"user delete app", "deleted")
	r.etcdctl(root+"role delete app", "deleted")
	r.etcdctl(root+"auth disable", "Authentication Disabled")
}
