// Package faulttest runs mixed load through a sidecar while its nodes suffer, and checks manx's promises.
// It serves stand-in nodes and real ones alike.
package faulttest

import (
	"flag"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

var (
	// Seed decides the order of the faults, and their victims.
	Seed = flag.Uint64("faults.seed", 1, "seed of the order of the faults and of their victims")
	// Rounds is how often each fault strikes. More than one makes the long run.
	Rounds = flag.Int("faults.rounds", 1, "how often each fault strikes")
)

// stageNodes is how many nodes a [Stage] has.
const stageNodes = 3

// Fault harms a node until it is mended.
type Fault struct {
	Name    string
	Lasts   time.Duration
	Inflict func(node int) (mend func())
}

// Stage is three nodes, which each hold all of the keyspace, behind a sidecar.
// The keyspace has the tables items (key blob, value blob) and counters (key blob, n counter).
type Stage struct {
	Sidecar  *cqltest.Sidecar
	Keyspace string
	// Address returns where a node is now.
	Address func(node int) string
	Faults  []Fault
	// AtOnce is how many nodes, one or two, may suffer together.
	AtOnce int
}

// Run fails the test if a promise is broken.
func Run(t *testing.T, stage Stage) {
	t.Logf("-faults.seed=%d", *Seed)
	l := newLoad(t, &stage)
	l.runDuring(func() { stage.harm(t, rand.New(rand.NewPCG(*Seed, 0))) })
	l.check()
}

// harm inflicts every fault once in each round, alone or together with a random second one.
func (s *Stage) harm(t *testing.T, random *rand.Rand) {
	for range *Rounds {
		for _, i := range random.Perm(len(s.Faults)) {
			s.awaitAllInUse(t)
			faults := []Fault{s.Faults[i], s.Faults[random.IntN(len(s.Faults))]}
			atOnce := 1 + random.IntN(s.AtOnce)
			s.inflict(t, faults[:atOnce], random.Perm(stageNodes))
		}
	}
	s.awaitAllInUse(t)
}

// inflict gives each fault to the victim with the same index, and mends them all at the end.
func (s *Stage) inflict(t *testing.T, faults []Fault, victims []int) {
	var mends []func()
	for i, fault := range faults {
		t.Logf("%s of %s at %s", fault.Name, s.Address(victims[i]), time.Now().Format("04:05.000"))
		mends = append(mends, fault.Inflict(victims[i]))
		<-time.After(fault.Lasts)
	}
	for _, mend := range mends {
		mend()
	}
}

// awaitAllInUse makes sure that the nodes which the next fault spares count as healthy.
func (s *Stage) awaitAllInUse(t *testing.T) {
	for node := range stageNodes {
		served := `manx_replica_served_total{replica="` + s.Address(node) + `"}`
		before := s.Sidecar.Metrics(t)[served]
		cqltest.Eventually(t, s.Address(node)+" serves again", func() bool {
			return s.Sidecar.Metrics(t)[served] > before+20
		})
	}
}
