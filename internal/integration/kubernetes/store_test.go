package kubernetes

import (
	"context"
	"errors"
	"flag"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	etcdkube "go.etcd.io/etcd/client/v3/kubernetes"
	"go.uber.org/zap"
	"k8s.io/apimachinery/pkg/api/apitesting"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/apiserver/pkg/apis/example"
	examplev1 "k8s.io/apiserver/pkg/apis/example/v1"
	"k8s.io/apiserver/pkg/storage"
	"k8s.io/apiserver/pkg/storage/etcd3"
	suite "k8s.io/apiserver/pkg/storage/testing"
	"k8s.io/apiserver/pkg/storage/value"
	"k8s.io/utils/clock"
)

var endpoint = flag.String("endpoint", "", "the URL of an etcd whose keys the tests may all delete")

// valuePrefix stands in for encryption. The tests expect this one.
const valuePrefix = "test!"

var (
	pods       = schema.GroupResource{Resource: "pods"}
	errDamaged = errors.New("bits flipped")
)

// store is Kubernetes' storage on an empty etcd, with the hooks that its tests ask for.
type store struct {
	storage.Interface
	client      *etcdkube.Client
	lists       *suite.KubernetesRecorder
	codec       *breakableCodec
	prefixer    *suite.PrefixTransformer
	transformer *swappableTransformer
}

func newStore(t *testing.T) *store {
	client, err := etcdkube.New(clientv3.Config{Endpoints: []string{*endpoint}, Logger: zap.NewNop()})
	must(t, err)
	t.Cleanup(func() { _ = client.Close() })
	_, err = client.Delete(t.Context(), "", clientv3.WithPrefix())
	must(t, err)

	s := &store{
		client:      client,
		lists:       suite.NewKubernetesRecorder(client.Kubernetes),
		codec:       &breakableCodec{Codec: podCodec(t)},
		prefixer:    suite.NewPrefixTransformer([]byte(valuePrefix), false),
		transformer: new(swappableTransformer),
	}
	s.transformer.swap(s.prefixer)
	client.Kubernetes = s.lists
	client.KV = suite.NewKVRecorder(client.KV, s.lists)

	compactor := etcd3.NewCompactor(client.Client, 0, clock.RealClock{}, nil)
	t.Cleanup(compactor.Stop)
	leases := etcd3.NewDefaultLeaseManagerConfig()
	leases.ReuseDurationSeconds = 1 // a key outlives its TTL by up to this
	var versioner storage.APIObjectVersioner
	inner, err := etcd3.New(client, compactor, s.codec,
		func() runtime.Object { return new(example.Pod) }, func() runtime.Object { return new(example.PodList) },
		"", "/pods/", pods, s.transformer, leases, etcd3.NewDefaultDecoder(s.codec, versioner), versioner)
	must(t, err)
	t.Cleanup(inner.Close)
	s.Interface = inner
	return s
}

func podCodec(t *testing.T) runtime.Codec {
	scheme := runtime.NewScheme()
	meta.AddToGroupVersion(scheme, meta.SchemeGroupVersion)
	must(t, errors.Join(example.AddToScheme(scheme), examplev1.AddToScheme(scheme)))
	return apitesting.TestCodec(serializer.NewCodecFactory(scheme), examplev1.SchemeGroupVersion)
}

func (s *store) UpdateTransformer(modify suite.TransformerModifier) (undo func()) {
	return s.transformer.swap(modify(*s.transformer.current.Load()))
}

func (s *store) UpdatePrefixTransformer(modify suite.PrefixTransformerModifier) (undo func()) {
	return s.transformer.swap(modify(suite.NewPrefixTransformer([]byte(valuePrefix), false)))
}

// checkStored reads a pod past the storage layer, which must have left out its version.
func (s *store) checkStored(ctx context.Context, t *testing.T, key string) {
	stored, err := s.client.Kubernetes.Get(ctx, key, etcdkube.GetOptions{})
	must(t, err)
	encoded, hasPrefix := strings.CutPrefix(string(stored.KV.GetValue()), valuePrefix)
	var pod example.Pod
	must(t, runtime.DecodeInto(s.codec, []byte(encoded), &pod))
	if !hasPrefix || pod.ResourceVersion != "" {
		t.Errorf("%s holds %q", key, stored.KV.GetValue())
	}
}

func (s *store) checkObjectsRead(t *testing.T, _, want uint64) {
	if got := s.prefixer.GetReadsAndReset(); got != want {
		t.Errorf("the list read %d objects, want %d", got, want)
	}
}

func (s *store) raiseRevision(ctx context.Context, t *testing.T) int64 {
	reply, err := s.client.Put(ctx, "unrelated", "")
	must(t, err)
	return reply.Header.Revision
}

// compact returns once the store has learnt of the compaction.
func (s *store) compact(ctx context.Context, t *testing.T, resourceVersion string) {
	revision, err := strconv.ParseInt(resourceVersion, 10, 64)
	must(t, err)
	marker, err := s.client.Kubernetes.Get(ctx, "compact_rev_key", etcdkube.GetOptions{})
	must(t, err)
	_, _, _, err = etcd3.Compact(ctx, s.client.Client, marker.KV.GetVersion(), revision)
	must(t, err)
	must(t, wait.PollUntilContextTimeout(ctx, 10*time.Millisecond, time.Minute, true,
		func(context.Context) (bool, error) { return s.CompactRevision() == revision, nil }))
}

// corruption returns the error, of an unexported type, by which Kubernetes knows a corrupt object.
func corruption(ctx context.Context) error {
	broken := new(swappableTransformer)
	broken.setBroken(true)
	_, _, err := etcd3.WithCorruptObjErrorHandlingTransformer(broken).TransformFromStorage(ctx, nil, nil)
	return err
}

type swappableTransformer struct {
	current  atomic.Pointer[value.Transformer]
	isBroken atomic.Bool
}

func (s *swappableTransformer) swap(next value.Transformer) (undo func()) {
	previous := s.current.Swap(&next)
	return func() { s.current.Store(previous) }
}

func (s *swappableTransformer) setBroken(isBroken bool) { s.isBroken.Store(isBroken) }

func (s *swappableTransformer) TransformFromStorage(
	ctx context.Context, data []byte, about value.Context,
) ([]byte, bool, error) {
	if s.isBroken.Load() {
		return nil, false, errDamaged
	}
	return (*s.current.Load()).TransformFromStorage(ctx, data, about)
}

func (s *swappableTransformer) TransformToStorage(
	ctx context.Context, data []byte, about value.Context,
) ([]byte, error) {
	return (*s.current.Load()).TransformToStorage(ctx, data, about)
}

type breakableCodec struct {
	runtime.Codec
	isBroken atomic.Bool
}

func (c *breakableCodec) Decode(
	data []byte, kind *schema.GroupVersionKind, into runtime.Object,
) (runtime.Object, *schema.GroupVersionKind, error) {
	if c.isBroken.Load() {
		return nil, nil, errDamaged
	}
	return c.Codec.Decode(data, kind, into)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
