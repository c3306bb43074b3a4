package etcd

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/manx-proxy/manx/optimizer/api"
)

func unconnected() *Cluster {
	c := &Cluster{config: Config{Log: slog.New(slog.DiscardHandler)}}
	c.view.Store(&view{clusterID: 1})
	c.leader.Store(newLeader(0, 0))
	return c
}

func TestWritesAreHeldForAnAnnouncedMoveAndASecondAtMost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // in virtual time
		c := unconnected()
		old := &member{name: "old"}
		target := &member{name: "new"}
		c.Follow(map[string]api.Advice{"etcd/1": {Leader: "new", MoveInMs: 1000}})
		var held time.Duration
		for range 500 {
			<-time.After(10 * time.Millisecond)
			if c.holdsWrites(old) {
				held += 10 * time.Millisecond
				c.Follow(map[string]api.Advice{"etcd/1": {Leader: "new", MoveInMs: 300}}) // which must not prolong it
			}
			if c.holdsWrites(target) {
				t.Fatal("writes are held although the move is made")
			}
		}
		if held != maxHold {
			t.Errorf("writes were held for %v", held)
		}
	})
}

func TestWhoseWordOnTheLeaderCounts(t *testing.T) {
	c := unconnected()
	for _, step := range []struct {
		why                      string
		from, leader, term, want uint64
	}{
		{"the first word", 1, 2, 7, 2},
		{"a member that is behind", 3, 3, 6, 2},
		{"one that is cut off and campaigns", 3, 0, 99, 2},
		{"an election", 3, 1, 8, 1},
		{"the leader itself, after a restore", 1, 3, 2, 3},
	} {
		c.learnLeader(&pb.StatusResponse{Header: &pb.ResponseHeader{MemberId: step.from}, Leader: step.leader, RaftTerm: step.term})
		if got := c.leader.Load().id; got != step.want {
			t.Errorf("after %s, %d leads; want %d", step.why, got, step.want)
		}
	}
}
