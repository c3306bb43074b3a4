package etcd

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/manx-proxy/manx/optimizer/api"
)

func TestWritesAreHeldForAnAnnouncedMoveAndASecondAtMost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // in virtual time
		c := &Cluster{}
		c.view.Store(&view{clusterID: 1})
		c.Follow(map[string]api.Advice{"etcd/1": {Leader: "new", MoveInMs: 1000}})
		var held time.Duration
		for range 500 {
			<-time.After(10 * time.Millisecond)
			if c.holdsWrites("old") {
				held += 10 * time.Millisecond
				// This must not prolong it.
				c.Follow(map[string]api.Advice{"etcd/1": {Leader: "new", MoveInMs: 300}})
			}
			if c.holdsWrites("new") {
				t.Fatal("writes are held although the move is made")
			}
		}
		if held != maxHold {
			t.Errorf("writes were held for %v", held)
		}
	})
}

func TestWhoseWordOnTheLeaderCounts(t *testing.T) {
	var members []*member
	for id, name := range map[uint64]string{1: "one", 2: "two", 3: "three"} {
		members = append(members, &member{identity: identity{memberID: id}, name: name})
	}
	says := func(leader, term uint64) memberStatus {
		return memberStatus{leaderID: leader, hasLeader: leader != 0, term: term}
	}
	var old *view
	for _, step := range []struct {
		why        string
		statuses   []memberStatus
		want       string
		isNewReign bool
	}{
		{"the first word", []memberStatus{says(2, 7)}, "two", true},
		{"a member that is behind", []memberStatus{says(2, 7), says(3, 6)}, "two", false},
		{"one that is cut off and campaigns", []memberStatus{says(2, 7), says(0, 99)}, "two", false},
		{"one that may not tell", []memberStatus{says(2, 7), {hasLeader: true, term: 7}}, "two", false},
		{"the start of an election", []memberStatus{says(0, 8), says(0, 8)}, "", false},
		{"its end", []memberStatus{says(2, 7), says(1, 8)}, "one", true},
		{"a restore", []memberStatus{says(3, 2)}, "three", true},
	} {
		v := &view{members: members}
		v.learnLeader(step.statuses, old)
		isNewReign := old == nil || v.reign != old.reign
		if v.leaderName() != step.want || isNewReign != step.isNewReign {
			t.Errorf("after %s, %q leads, in a new reign: %v", step.why, v.leaderName(), isNewReign)
		}
		old = v
	}
}
