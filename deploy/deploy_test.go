// Package deploy has no code. Its tests check the deployment files against the binary, and against
// the tools that will read them.
package deploy

import (
	"bytes"
	"debug/elf"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/compose-spec/compose-go/v2/cli"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"

	"github.com/manx-proxy/manx/bench/standin"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/support/child"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func run(t *testing.T, input, program string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, out)
	}
	return string(out)
}

func TestManifestsFitTheKubernetesTypes(t *testing.T) {
	scheme := runtime.NewScheme()
	scheme.AddKnownTypes(apps.SchemeGroupVersion, &apps.Deployment{}, &apps.StatefulSet{})
	scheme.AddKnownTypes(core.SchemeGroupVersion, &core.Service{})
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
	var objects []runtime.Object
	for _, file := range must(filepath.Glob("kubernetes/*.yaml")) {
		for document := range bytes.SplitSeq(must(os.ReadFile(file)), []byte("\n---\n")) {
			object, _, err := decoder.Decode(document, nil, nil)
			objects = append(objects, object)
			if err != nil {
				t.Fatalf("%s: %v", file, err)
			}
		}
	}
	if !slices.ContainsFunc(objects, func(o runtime.Object) bool {
		d, ok := o.(*apps.Deployment)
		return ok && slices.ContainsFunc(d.Spec.Template.Spec.InitContainers, func(c core.Container) bool {
			return *c.RestartPolicy == core.ContainerRestartPolicyAlways && c.StartupProbe != nil && !c.Resources.Limits.Memory().IsZero()
		})
	}) {
		t.Error("no manifest has a native sidecar with a probe and a limit")
	}
}

func TestComposeFileFitsItsSchema(t *testing.T) {
	project, err := must(cli.NewProjectOptions([]string{"compose.yaml"})).LoadProject(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(filepath.Join(project.Services["manx"].Build.Context, "Dockerfile")); err != nil {
		t.Error(err)
	}
}

func TestPrometheusAcceptsTheRulesAndTheDashboardsQueries(t *testing.T) {
	promtool := cqltest.Tool(t, "promtool", "prometheus")
	run(t, "", promtool, "check", "config", "monitoring/prometheus.yml")
	run(t, "", promtool, "test", "rules", "testdata/alerts_test.yml")

	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal(must(os.ReadFile("monitoring/dashboard.json")), &dashboard); err != nil {
		t.Fatal(err)
	}
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: panel_%d_%d, expr: %q}\n", i, j, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	if said := run(t, rules, promtool, "check", "rules", "/dev/stdin"); strings.Contains(said, " 0 rules") {
		t.Error(said)
	}
}

// named returns what a pattern finds in the deployment files, and in the given pages of the manual.
func named(t *testing.T, pattern string, pages ...string) (found []string) {
	for _, file := range slices.Concat(must(filepath.Glob("kubernetes/*")), must(filepath.Glob("monitoring/*")), []string{"compose.yaml"}, pages) {
		found = append(found, regexp.MustCompile(pattern).FindAllString(string(must(os.ReadFile(file))), -1)...)
	}
	if len(found) == 0 {
		t.Fatalf("nothing matches %s", pattern)
	}
	return found
}

// TestBinary builds manx as the Dockerfile does, and runs it in an empty folder.
func TestBinary(t *testing.T) {
	manx := filepath.Join(t.TempDir(), "manx")
	build := regexp.MustCompile(`(?m)^RUN (.*go build.*)$`).FindSubmatch(must(os.ReadFile("../Dockerfile")))[1]
	run(t, "", "sh", "-c", "cd .. && "+strings.Replace(string(build), "-o /manx", `-o "$0"`, 1), manx)

	t.Run("is static", func(t *testing.T) {
		binary, err := elf.Open(manx)
		if err != nil {
			cqltest.Lacking(t, "this check needs Linux")
		}
		defer binary.Close()
		if libraries := must(binary.ImportedLibraries()); len(libraries) > 0 {
			t.Errorf("it needs %v", libraries)
		}
	})
	t.Run("has every flag and variable", func(t *testing.T) {
		help := run(t, "", manx, "--help") + run(t, "", manx, "optimizer", "--help")
		for _, name := range named(t, `--[a-z][a-z-]+|MANX_[A-Z_]+`, "../docs/troubleshooting.md") {
			if name != "--patch-file" && !regexp.MustCompile(strings.Replace(name, "--no-", `--\[no-\]`, 1)+`\b[^-]`).MatchString(strings.ReplaceAll(help, "[no-]", "")+help) {
				t.Errorf("manx has no %s", name)
			}
		}
	})
	t.Run("has every metric, and exits with 0", func(t *testing.T) { checkMetrics(t, manx) })
}

func start(t *testing.T, manx, address string, args ...string) {
	cmd := exec.Command(manx, args...) //nolint:noctx // It is stopped as Kubernetes would.
	cmd.Dir = t.TempDir()
	process := must(child.Start(cmd))
	t.Cleanup(func() {
		process.Signal(syscall.SIGTERM)
		if process.Wait() != nil {
			t.Errorf("%q ended with %v", args, process.Wait())
		}
	})
	cqltest.Eventually(t, "it is ready", func() bool {
		return exec.CommandContext(t.Context(), manx, "probe", "--http-bind", address).Run() == nil
	})
}

// storedQuorums makes a table one that has had adaptive quorums, which some metrics need.
const storedQuorums = `{"format": 1, "epoch": 2, "n": 3, "version": 2,
	"tail": {"r": 2, "w": 2, "least_w": 2}, "hot": {"000102030405060708090a0b0c0d0e0f": {"r": 1, "w": 3, "least_w": 2, "since": 2}}}`

func checkMetrics(t *testing.T, manx string) {
	cluster := must(standin.Start(standin.Options{Nodes: 3, Factor: 3}))
	t.Cleanup(cluster.Close)
	ip, _, _ := strings.Cut(cluster.Nodes()[0].Address(), ":") // no other test has this address
	optimizer := ip + ":18100"
	admin := ip + ":18000"
	cql := ip + ":19042"
	start(t, manx, optimizer, "optimizer", "--optimizer-bind", optimizer, "--interval=100ms")
	node := cqltest.Connect(t, cluster.Nodes()[0].Address())
	node.Must(node.Prepare("INSERT INTO standin.items (key, value) VALUES (?, ?)")(frame.All, []byte("\x00manx/quorums"), []byte(storedQuorums)))
	start(t, manx, admin, "-c", cluster.Nodes()[0].Address(), "--http-bind", admin, "--bind", cql, "--optimizer", "http://"+optimizer,
		"--kv-table", "standin.items", "--kv-bind", ip+":18080")

	client := cqltest.Connect(t, cql)
	read := client.Prepare("SELECT v FROM standin.t WHERE k = ?")(frame.Quorum, []byte("k"))
	var pages [2]string
	cqltest.Eventually(t, "the sidecar follows advice", func() bool {
		client.Must(read)
		pages = [2]string{cqltest.Get(t, "http://"+admin+"/metrics"), cqltest.Get(t, "http://"+optimizer+"/metrics")}
		return strings.Contains(pages[0], "manx_leader_info")
	})
	if status := cqltest.Get(t, "http://"+admin+"/"); !strings.Contains(status, "dc1 is best") {
		t.Errorf("the status page lacks the optimizer's reason:\n%s", status)
	}
	for _, name := range named(t, `manx_[a-z_]+`, "../docs/metrics.md", "../docs/troubleshooting.md") {
		if !regexp.MustCompile(`(?m)^(# TYPE )?` + name + `[ {]`).MatchString(pages[0] + pages[1]) {
			t.Errorf("manx has no %s", name)
		}
	}
	for _, page := range pages {
		run(t, page, cqltest.Tool(t, "promtool", "prometheus"), "check", "metrics")
	}
}
