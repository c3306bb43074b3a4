package demo

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/gocql/gocql"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/bench/load"
)

const warmUp = 10 * time.Second

// stage is a warm cluster with a full table, a direct client of it, and a manx binary.
type stage struct {
	dir, binary string
	cluster     *cluster.Cluster
	direct      *gocql.Session
}

func newStage(ctx context.Context, options cluster.Options) (*stage, error) {
	s := &stage{}
	if err := s.setUp(ctx, options); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *stage) setUp(ctx context.Context, options cluster.Options) (err error) {
	if s.dir, err = os.MkdirTemp("", "manx-demo-"); err != nil {
		return err
	}
	if s.binary, err = findManx(ctx, s.dir); err != nil {
		return err
	}
	if s.cluster, err = cluster.Start(ctx, options); err != nil {
		return err
	}
	fmt.Fprintf(options.Progress, "Writing %d rows of 1 KB to all three nodes, and warming them up for %v\n", rows, warmUp)
	if err := fillTable(ctx, s.cluster); err != nil {
		return err
	}
	if s.direct, err = connect(s.cluster.Nodes[0].Address()); err != nil {
		return err
	}
	load.ClosedLoop(ctx, 16, warmUp, reads(gocql.One, s.direct))
	return nil
}

func (s *stage) close() {
	if s.direct != nil {
		s.direct.Close()
	}
	if s.cluster != nil {
		s.cluster.Close()
	}
	_ = os.RemoveAll(s.dir)
}
