package api_test

import (
	"encoding/json"
	"os"

	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
)

// This is one database of a sidecar's report, as the optimizer gets it.
func Example() {
	_ = json.NewEncoder(os.Stdout).Encode(api.Database{
		Name:   "orders",
		Store:  placement.Etcd,
		Sites:  []api.Site{{Name: "west", Voters: 1, RTT: 2}},
		Counts: map[placement.Operation]float64{placement.Write: 9},
	})
	// Output: {"name":"orders","store":"etcd","sites":[{"name":"west","voters":1,"rtt_ms":2}],"counts":{"write":9}}
}
