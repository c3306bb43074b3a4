package etcd

import (
	"bytes"
	"context"
	"encoding/json"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	statuspb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	backend "github.com/manx-proxy/manx/backends/etcd"
)

// recheckVersionAfter is for how long the cluster's release is remembered.
const recheckVersionAfter = time.Minute

// marshaler writes JSON as the cluster's own gateway would. Clients choose how to read an error by etcd's
// release, and the form changed with 3.6.
type marshaler struct {
	runtime.JSONPb
	cluster *backend.Cluster

	mu        sync.Mutex
	isOld     bool
	checkedAt time.Time
}

func newMarshaler(cluster *backend.Cluster) *marshaler {
	m := &marshaler{cluster: cluster}
	m.UseProtoNames = true
	m.DiscardUnknown = true
	m.hasOldErrors() // now, since the first error may be that no member answers
	return m
}

// oldError and oldStreamError are the errors of etcd 3.4 and 3.5.
type oldError struct {
	Error   string `json:"error"`
	Message string `json:"message"`
	Code    int32  `json:"code"`
}

type oldStreamError struct {
	GRPCCode   int32  `json:"grpc_code"`
	HTTPCode   int    `json:"http_code"`
	Message    string `json:"message"`
	HTTPStatus string `json:"http_status"`
}

// Marshal implements [runtime.Marshaler].
func (m *marshaler) Marshal(v any) ([]byte, error) {
	if failure, ok := v.(*statuspb.Status); ok && m.hasOldErrors() {
		return json.Marshal(oldError{Error: failure.Message, Message: failure.Message, Code: failure.Code})
	}
	chunk, _ := v.(map[string]proto.Message)
	if failure, ok := chunk["error"].(*statuspb.Status); ok && m.hasOldErrors() {
		httpCode := runtime.HTTPStatusFromCode(codes.Code(failure.Code))
		return json.Marshal(map[string]oldStreamError{"error": {
			GRPCCode:   failure.Code,
			HTTPCode:   httpCode,
			Message:    failure.Message,
			HTTPStatus: http.StatusText(httpCode),
		}})
	}
	encoded, err := m.JSONPb.Marshal(v)
	if err != nil {
		return nil, err
	}
	// The library adds spaces at random, to keep callers from relying on its output. Older clients do.
	var compact bytes.Buffer
	err = json.Compact(&compact, encoded)
	return compact.Bytes(), err
}

// refuseRoute answers a request with an unknown path or method, which older releases do in plain text.
func (m *marshaler) refuseRoute(
	ctx context.Context, mux *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, code int,
) {
	if m.hasOldErrors() {
		http.Error(w, http.StatusText(code), code)
		return
	}
	runtime.DefaultRoutingErrorHandler(ctx, mux, m, w, r, code)
}

// hasOldErrors keeps its last answer while no member tells the release.
func (m *marshaler) hasOldErrors() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if time.Since(m.checkedAt) < recheckVersionAfter {
		return m.isOld
	}
	m.checkedAt = time.Now()
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	var version struct {
		Server string `json:"etcdserver"`
	}
	if page, err := m.cluster.Version(ctx); err == nil && json.Unmarshal(page, &version) == nil {
		m.isOld = strings.HasPrefix(version.Server, "3.4.") || strings.HasPrefix(version.Server, "3.5.")
	}
	return m.isOld
}
