// Package schemas checks the deployment files with the libraries of Kubernetes and Compose. It is a
// module of its own, so that users of manx do not depend on them. A test in deploy runs it.
package schemas

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/compose-spec/compose-go/v2/cli"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestManifestsFitTheKubernetesTypes(t *testing.T) {
	scheme := runtime.NewScheme()
	scheme.AddKnownTypes(apps.SchemeGroupVersion, &apps.Deployment{}, &apps.StatefulSet{})
	scheme.AddKnownTypes(core.SchemeGroupVersion, &core.Service{})
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()

	var initContainers []core.Container
	for _, file := range must(filepath.Glob("../kubernetes/*.yaml")) {
		for document := range bytes.SplitSeq(must(os.ReadFile(file)), []byte("\n---\n")) {
			object, _, err := decoder.Decode(document, nil, nil)
			if err != nil {
				t.Fatalf("%s: %v", file, err)
			}
			if deployment, ok := object.(*apps.Deployment); ok {
				initContainers = append(initContainers, deployment.Spec.Template.Spec.InitContainers...)
			}
		}
	}
	if !slices.ContainsFunc(initContainers, isSidecarWithProbeAndLimit) {
		t.Error("no manifest has a native sidecar with a probe and a limit")
	}
}

func isSidecarWithProbeAndLimit(c core.Container) bool {
	isSidecar := c.RestartPolicy != nil && *c.RestartPolicy == core.ContainerRestartPolicyAlways
	hasLimit := !c.Resources.Limits.Memory().IsZero()
	return isSidecar && c.StartupProbe != nil && hasLimit
}

func TestComposeFileFitsItsSchema(t *testing.T) {
	options := must(cli.NewProjectOptions([]string{"../compose.yaml"}))
	project, err := options.LoadProject(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	dockerfile := filepath.Join(project.Services["manx"].Build.Context, "Dockerfile")
	if _, err := os.Stat(dockerfile); err != nil {
		t.Error(err)
	}
}
