//nolint:staticcheck // The first release has only the deprecated names of the optimizer's messages.
package formats

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/optimizer"
	"github.com/manx-proxy/manx/placement"
)

// sendReport returns what the optimizer's client posts for an etcd cluster and a table with adaptive quorums.
func sendReport(t *testing.T) []byte {
	reports := make(chan []byte, 1)
	ctx, stop := context.WithCancel(t.Context())
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		reports <- must(io.ReadAll(r.Body))
		stop()
	}))
	defer server.Close()

	table := open(ctx, &store{})
	must(table.Do(keyvalue.Request{Verb: keyvalue.Put, Key: []byte("key"), Value: []byte("value")}))
	client := &optimizer.Client{
		URL:      server.URL,
		Token:    func() string { return "" },
		Location: "east",
		Backends: []optimizer.Backend{etcd{}},
		Table:    table,
		Log:      slog.New(slog.DiscardHandler),
	}
	client.Run(ctx)
	return <-reports
}

type etcd struct{}

func (etcd) Follow(map[string]optimizer.Advice) {}

func (etcd) Report(context.Context) []optimizer.Database {
	return []optimizer.Database{{
		Name:   "released",
		Store:  placement.Etcd,
		Leader: "east",
		Sites:  []optimizer.Site{{Name: "east", Voters: 1, RTT: 1.5}},
		Counts: map[placement.Operation]float64{
			placement.WeakRead:    40,
			placement.BoundedRead: 30,
			placement.StrongRead:  20,
			placement.Write:       10,
		},
	}}
}
