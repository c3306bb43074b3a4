package integration

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/bench/etcdlab"
	"github.com/manx-proxy/manx/internal/lab/stocketcd"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
	"github.com/manx-proxy/manx/internal/testkit/faulttest"
)

// etcdFault harms one member. It calls meanwhile, and then mends what it has done.
type etcdFault struct {
	name    string
	inflict func(s *stockEtcd, victim *stocketcd.Member, meanwhile func())
}

var etcdFaults = []etcdFault{
	{"kill", func(s *stockEtcd, victim *stocketcd.Member, meanwhile func()) {
		victim.Kill()
		meanwhile()
		must(s.t, victim.Restart())
	}},
	{"freeze", func(_ *stockEtcd, victim *stocketcd.Member, meanwhile func()) {
		victim.Freeze()
		defer victim.Thaw()
		meanwhile()
	}},
	{"cut off", func(_ *stockEtcd, victim *stocketcd.Member, meanwhile func()) {
		victim.CutOff.Store(true)
		defer victim.CutOff.Store(false)
		meanwhile()
	}},
	{"defragment", func(s *stockEtcd, victim *stocketcd.Member, meanwhile func()) {
		must(s.t, victim.Defragment(s.t.Context()))
		meanwhile()
	}},
	{"move", func(s *stockEtcd, victim *stocketcd.Member, meanwhile func()) {
		must(s.t, s.MoveLeader(s.t.Context(), victim))
		meanwhile()
	}},
	{"replace", func(s *stockEtcd, victim *stocketcd.Member, meanwhile func()) {
		_, err := s.Add(s.t.Context(), victim.Name+"n")
		must(s.t, err)
		meanwhile()
		must(s.t, s.Remove(s.t.Context(), victim))
	}},
}

// strikeAll inflicts each fault on the leader and on a follower, in a seeded order. It calls goOn while a fault
// lasts and after it, and then tells after whether the cluster has had an election meanwhile.
func (s *stockEtcd) strikeAll(goOn func(), after func(strike string, hadElection bool)) {
	random := rand.New(rand.NewPCG(*faulttest.Seed, 0))
	term := func() uint64 {
		status, err := s.leader().Status(s.t.Context())
		must(s.t, err)
		return status.RaftTerm
	}
	for range *faulttest.Rounds {
		for _, i := range random.Perm(2 * len(etcdFaults)) {
			fault := etcdFaults[i/2]
			victim := s.leader()
			role := "the leader"
			if i%2 == 1 {
				victim = s.Followers(victim)[random.IntN(2)]
				role = "a follower"
			}
			termBefore := term()
			fault.inflict(s, victim, goOn)
			s.leader()
			goOn()
			after(fault.name+" "+role, term() != termBefore)
		}
	}
}

// fill stores so many MiB that a defragmentation takes a while.
func (s *stockEtcd) fill(mebibytes int) {
	client := s.client(s.Members...)
	value := strings.Repeat("x", 1<<20)
	for i := range mebibytes {
		_, err := client.Put(s.t.Context(), fmt.Sprint("ballast/", i), value)
		must(s.t, err)
	}
}

// readWatch is what has become of reads of every level.
type readWatch struct {
	mu       sync.Mutex
	slowest  time.Duration
	failures []string
}

func (w *readWatch) read(sidecar *etcdlab.Service, level string) {
	began := time.Now()
	response, err := sidecar.Do("GET", "/v1/kv/absent?consistency="+level, "")
	w.mu.Lock()
	defer w.mu.Unlock()
	w.slowest = max(w.slowest, time.Since(began))
	if err != nil || response.StatusCode() != 404 {
		w.failures = append(w.failures, fmt.Sprintf("%s: %v %s", level, err, response.Body()))
	}
}

// take returns what has been seen since the last call.
func (w *readWatch) take() (slowest time.Duration, failures []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	slowest = w.slowest
	failures = w.failures
	w.slowest = 0
	w.failures = nil
	return slowest, failures
}

func TestEtcdPromisesHoldUnderFaults(t *testing.T) {
	s := startStockEtcd(t, stocketcd.Options{})
	s.fill(30)
	first := s.startSidecar(s.Members[:1], withEtcdPort)
	second := s.startSidecar(s.Members, withEtcdPort)
	sidecars := []*etcdlab.Service{clientOf(first), clientOf(second)}
	ways := []func(*access) ending{
		overHTTP(sidecars[0]), overHTTP(sidecars[1]), overGRPC(connectTo(t, first)), overGRPC(connectTo(t, second)),
	}
	var watchers []*watcher
	for range 3 { // each has a stream of its own, on a member that is chosen at random
		watchers = append(watchers, watchAll(t, connectTo(t, first)), watchAll(t, connectTo(t, second)))
	}
	h := &history{began: time.Now()}
	var reads readWatch
	// Readers have goroutines of their own, so that they go on while the others wait for a write.
	const clientCount = 8
	const readerCount = 4
	var rounds [clientCount]atomic.Int64
	var done atomic.Bool
	var clients sync.WaitGroup
	defer clients.Wait()
	defer done.Store(true)
	for client := range clientCount {
		clients.Go(func() {
			random := rand.New(rand.NewPCG(*faulttest.Seed, uint64(client)))
			sidecar := sidecars[client%len(sidecars)]
			pace := time.NewTicker(15 * time.Millisecond) // which leaves the members their share of two cores
			defer pace.Stop()
			for ; !done.Load(); <-pace.C {
				value := fmt.Sprint(client, "-", rounds[client].Inc())
				if client < readerCount {
					reads.read(sidecar, []string{"weak", "bounded", "strong"}[random.IntN(3)])
					continue
				}
				a := access{key: fmt.Sprint(random.IntN(8)), value: value, isWrite: random.IntN(2) == 0}
				h.record(a, ways[client-readerCount])
			}
		})
	}
	goOn := func() {
		var goals [clientCount]int64
		for i := range rounds {
			goals[i] = rounds[i].Load() + 100 // which takes longer than a read may wait
		}
		for i, goal := range goals {
			cqltest.Eventually(t, "each client gets on", func() bool { return rounds[i].Load() >= goal })
		}
		for _, w := range watchers {
			w.awaitNews(t)
		}
	}

	s.strikeAll(goOn, func(strike string, hadElection bool) {
		slowest, failures := reads.take()
		t.Logf("%s: the slowest read took %v; an election: %v", strike, slowest.Round(time.Millisecond), hadElection)
		if len(failures) > 0 {
			t.Errorf("%s: %d reads failed, the first with %s", strike, len(failures), failures[0])
		}
		if !hadElection && slowest >= time.Second {
			t.Errorf("%s: a read waited for %v", strike, slowest)
		}
	})
	done.Store(true)
	clients.Wait()

	if failed := h.readsFailed.Load(); failed > 0 {
		t.Errorf("%d strong reads failed", failed)
	}
	h.checkLinearizable(t)
	for _, w := range watchers {
		w.checkSawAll(t)
	}
}
