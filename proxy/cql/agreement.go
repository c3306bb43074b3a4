package cql

import (
	"context"
	"regexp"

	"github.com/manx-proxy/manx/internal/frame"
)

// After a schema change, a driver waits until its nodes agree, and it knows only one. So the
// sidecar holds the driver's check until the real nodes agree. That is gentler than holding the
// reply to the change, which counts against the request's timeout. But some drivers, such as Node's,
// skip the check when they see one node, so the reply is held for all that are not known to make it.
var driversThatCheck = regexp.MustCompile(`(?i)java|python|gocql`)

// awaitAgreement gives up before drivers give up on the connection.
func (c *client) awaitAgreement(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.server.config.RequestTimeout*3/4)
	defer cancel()
	return c.server.config.Cluster.AwaitSchemaAgreement(ctx)
}

func (r *request) submitOnAgreement(ctx context.Context) {
	if r.client.awaitAgreement(ctx) != nil {
		r.refuse(frame.NewReadTimeout("manx: the nodes do not agree on the schema yet", r.consistency), nil)
		return
	}
	r.submit(nil)
}

func (c *client) replyOnAgreement(reply frame.Frame, stream int16, weight int64) {
	_ = c.awaitAgreement(context.Background()) // agreed or not, the change has been made
	c.wire.Send(reply, stream, nil)
	c.answered(weight)
}
