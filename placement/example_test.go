package placement_test

import (
	"fmt"
	"log"

	"github.com/manx-proxy/manx/placement"
)

// Most writes come from Frankfurt, so the leader belongs there.
func Example() {
	trips := placement.Matrix{
		"frankfurt": {"virginia": 90, "oregon": 150},
		"virginia":  {"frankfurt": 90, "oregon": 70},
		"oregon":    {"frankfurt": 150, "virginia": 70},
	}
	workload := placement.Workload{
		"frankfurt": {placement.Write: 800},
		"oregon":    {placement.Write: 100, placement.WeakRead: 100},
	}
	places := []string{"frankfurt", "virginia", "oregon"}
	group := placement.Group{Voters: places, Replicas: places}

	layouts, err := placement.Leaders(group, workload, trips.RTT)
	if err != nil {
		log.Fatal(err)
	}
	for _, layout := range layouts {
		fmt.Printf("%s: %.0f ms\n", layout.Leader, layout.Mean)
	}
	// Output:
	// frankfurt: 96 ms
	// virginia: 142 ms
	// oregon: 183 ms
}
