package sim

import (
	"math/rand/v2"
	"time"

	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/selector"
)

// server serves a few jobs at a time, and queues the rest in order.
type server struct {
	world   *world
	index   int
	speed   float64
	busy    int
	waiting []*job
	served  int
	// frozenFor is the sum of all freezes that have begun.
	frozenUntil, frozenFor time.Duration
}

// job is one copy of a read, on its way to a server and back.
type job struct {
	server   *server
	owner    jobOwner
	isRepair bool
	attempt  proxy.Attempt
	sentAt   time.Duration
	feedback selector.Feedback

	stage     stage
	startedAt time.Duration
	// frozenFor is the server's, as of when the job's end was last scheduled.
	frozenFor time.Duration
}

type jobOwner interface{ returned(*job) }

type stage uint8

const (
	outbound stage = iota
	inService
	inbound
)

func (j *job) act() {
	s := j.server
	switch j.stage {
	case outbound:
		s.waiting = append(s.waiting, j)
		s.startNext()
	case inService:
		s.finish(j)
	case inbound:
		j.owner.returned(j)
		s.world.spareJobs = append(s.world.spareJobs, j)
	}
}

func (s *server) startNext() {
	w := s.world
	if s.busy == w.slots || len(s.waiting) == 0 {
		return
	}
	j := s.waiting[0]
	s.waiting = s.waiting[1:]
	s.busy++
	j.stage = inService
	j.startedAt = w.now + s.untilThaw()
	j.frozenFor = s.frozenFor
	service := time.Duration(w.serviceRandom.ExpFloat64() * float64(w.service) / s.speed)
	w.after(s.untilThaw()+service, j)
}

// finish sends a job's reply, or puts its end off by the freezes that have begun since it was scheduled.
func (s *server) finish(j *job) {
	w := s.world
	if lost := s.frozenFor - j.frozenFor; lost > 0 {
		j.frozenFor = s.frozenFor
		w.after(lost, j)
		return
	}
	s.busy--
	s.served++
	// As the plugin does, it counts the jobs in service with those that wait.
	j.feedback = selector.Feedback{
		Queue:   len(s.waiting) + s.busy,
		Service: max(w.now-j.startedAt, 1),
		Clients: w.clients,
	}
	j.stage = inbound
	w.after(w.oneWay, j)
	s.startNext()
}

func (s *server) untilThaw() time.Duration { return max(0, s.frozenUntil-s.world.now) }

// disturb starts whatever the scenario does to this server.
func (s *server) disturb(random *rand.Rand) {
	w := s.world
	var again actorFunc
	switch {
	case w.speedUp > 0:
		again = func() {
			s.speed = []float64{1, w.speedUp}[random.IntN(2)]
			w.after(500*ms, again)
		}
		again()
	case w.pauses:
		const pause = 100 * ms
		gap := func() time.Duration { return time.Duration(random.ExpFloat64() * float64(2*time.Second)) }
		again = func() {
			s.frozenUntil = w.now + pause
			s.frozenFor += pause
			w.after(pause+gap(), again)
		}
		w.after(gap(), again)
	case w.brownout && s.index == 0:
		again = func() {
			s.speed = []float64{1, 0.2}[w.now/(3*time.Second)%2]
			w.after(3*time.Second, again)
		}
		w.after(3*time.Second, again)
	}
}
