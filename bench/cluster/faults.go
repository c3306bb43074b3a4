package cluster

import (
	"context"
	"time"
)

// PauseInTurn freezes one node after another for the given time, once in each period, until the
// context ends. It leaves every node running.
func (c *Cluster) PauseInTurn(ctx context.Context, pause, period time.Duration) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for turn := 0; ; turn++ {
		node := c.Nodes[turn%len(c.Nodes)]
		node.Freeze()
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
		node.Thaw()
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}
