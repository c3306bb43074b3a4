package etcd

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"net/url"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/manx-proxy/manx/internal/etcdwire"
)

// gatewayKey marks a call as made for somebody else. etcd then does not take the name in the connection's
// certificate for the user, as it would for a call without a token.
const gatewayKey = "grpcgateway-accept"

var asBytes = []grpc.CallOption{grpc.ForceCodecV2(etcdwire.Codec{}), grpc.MaxCallRecvMsgSize(math.MaxInt32)}

// Call is a client's call, whose messages pass through as bytes.
type Call struct {
	// Method is gRPC's full name, such as "/etcdserverpb.KV/Range".
	Method string
	Route  Route
	// Metadata is the client's, as pairs of key and value.
	Metadata []string
	// LendsLogin makes the call with the sidecar's own user or certificate. Without it, neither gives any right.
	LendsLogin bool
	// WaitsForCluster has the call wait out an outage for as long as its deadline allows, as with etcd's own client.
	// Without a deadline it waits for the request timeout.
	WaitsForCluster bool
}

func (call *Call) outgoing(ctx context.Context) context.Context {
	ctx = metadata.AppendToOutgoingContext(ctx, call.Metadata...)
	if call.LendsLogin {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, gatewayKey, "manx")
}

func (call *Call) connOf(l *link) grpc.ClientConnInterface {
	if call.LendsLogin {
		return l.own
	}
	return l.conn
}

// requiresLeader reports whether the client has asked to be refused while there is no leader.
func (call *Call) requiresLeader() bool {
	for pair := range slices.Chunk(call.Metadata, 2) {
		if pair[0] == rpctypes.MetadataRequireLeaderKey {
			return pair[1] == rpctypes.MetadataHasLeader
		}
	}
	return false
}

// Forward makes a unary call through the dispatcher. Its error is a gRPC status, and etcd's own wherever etcd has
// one. The cluster must be connected, and the request must not change afterwards.
func (c *Cluster) Forward(ctx context.Context, call Call, request []byte) ([]byte, error) {
	began := time.Now()
	op := operation[etcdwire.Message]{
		route:           call.Route,
		size:            len(request),
		refusesToWait:   call.requiresLeader(),
		waitsForCluster: call.WaitsForCluster,
		invoke: func(ctx context.Context, l *link, options ...grpc.CallOption) (reply etcdwire.Message, err error) {
			message := etcdwire.Message(request)
			err = call.connOf(l).Invoke(ctx, call.Method, &message, &reply, slices.Concat(asBytes, options)...)
			return reply, err
		},
	}
	ctx = call.outgoing(ctx)
	var a *answer[etcdwire.Message]
	if call.Route == Serializable || call.Route == Linearizable {
		a = readWithinBudget(ctx, c, op, c.largestReply(), func(m etcdwire.Message) int { return len(m) })
		a.err = c.explainOversize(a.err, len(request))
	} else {
		a = run(ctx, c, op)
	}
	if a.err != nil {
		return nil, asStatus(a.err)
	}
	if operation, isWeighed := operations[call.Route]; isWeighed {
		c.traffic.count(call.Route)
		c.traffic.measure(operation, time.Since(began))
	}
	return a.reply, nil
}

// asStatus gives the sidecar's own errors the code, and where it can the text, that clients act on.
func asStatus(err error) error {
	_, isStatus := status.FromError(err)
	switch {
	case errors.Is(err, errOverloaded), errors.Is(err, errNoMemory):
		return rpctypes.ErrGRPCRequestTooManyRequests
	case errors.Is(err, errNoLeader):
		return rpctypes.ErrGRPCNoLeader
	case isStatus && !errors.Is(err, errLogin):
		return err
	default:
		return status.Error(codes.Unavailable, "manx: "+err.Error())
	}
}

// Outage returns why requests that need a leader cannot be served just now, or nil. The cluster must be connected.
func (c *Cluster) Outage() error {
	if o := c.view.Load().findOutage(); o != nil {
		return o.cause
	}
	return nil
}

// HealthPage returns the leader's page /health for a query, such as "exclude=NOSPACE", and its HTTP status.
// The page is nil if the leader does not serve it in time. The cluster must be connected.
func (c *Cluster) HealthPage(query url.Values) (status int, page []byte) {
	l := c.chooseLink(c.view.Load(), Inquiry)
	if l == nil {
		return 0, nil
	}
	status, page, err := c.requestPage(l, "/health?"+query.Encode())
	if err != nil || !json.Valid(page) {
		return 0, nil
	}
	return status, page
}

// Version returns the page /version of a member, the leader if it can. The cluster must be connected.
func (c *Cluster) Version(ctx context.Context) ([]byte, error) {
	l, err := c.awaitLink(ctx, &Call{Route: Inquiry})
	if err != nil {
		return nil, err
	}
	if page := c.readPage(l, "/version"); page != "" {
		return []byte(page), nil
	}
	// The member serves HTTP on another port.
	s, _ := l.lastStatus()
	patch := strings.LastIndex(s.version, ".")
	if patch < 0 {
		return nil, errors.New("the member does not tell its version")
	}
	return json.Marshal(map[string]string{"etcdserver": s.version, "etcdcluster": s.version[:patch] + ".0"})
}
