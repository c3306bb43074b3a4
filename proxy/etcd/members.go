package etcd

import (
	"net"
	"strconv"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

// Clients adopt the URLs in the list of members, and would then go round the sidecar.
// So every member is said to be at the address by which the client knows the sidecar.

// addressKey carries that address from the gateway, whose calls come through a connection of its own.
const addressKey = "manx-address"

// listing is a reply that lists the members.
type listing interface {
	proto.Message
	GetMembers() []*pb.Member
}

func newListing[Reply any, Pointer interface {
	*Reply
	listing
}]() listing {
	return Pointer(new(Reply))
}

// withClientURL returns the reply with the URL for each member, apart from those that have not started.
func withClientURL(reply []byte, decoded listing, url string) ([]byte, error) {
	if err := proto.Unmarshal(reply, decoded); err != nil {
		return nil, status.Errorf(codes.Internal, "manx: cannot read etcd's list of members: %v", err)
	}
	for _, m := range decoded.GetMembers() {
		if len(m.ClientURLs) > 0 {
			m.ClientURLs = []string{url}
		}
	}
	return proto.Marshal(decoded)
}

// ownURL prefers the name that the client has dialled, since the certificate may have that and no address.
func (c *call) ownURL() string {
	scheme := "http://"
	if c.server.config.TLS != nil {
		scheme = "https://"
	}
	for _, key := range []string{addressKey, ":authority"} {
		if values := metadata.ValueFromIncomingContext(c.ctx, key); len(values) > 0 && isHostAndPort(values[0]) {
			return scheme + values[0]
		}
	}
	client, _ := peer.FromContext(c.ctx) // older releases of clientv3 send an authority that is no address
	return scheme + client.LocalAddr.String()
}

func isHostAndPort(address string) bool {
	host, port, err := net.SplitHostPort(address)
	if err != nil || host == "" {
		return false
	}
	_, err = strconv.ParseUint(port, 10, 16)
	return err == nil
}
