package ratelimit

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const ms = time.Millisecond

// line is a client, its limit, and a replica that serves in order. Time moves in steps of 100 µs.
type line struct {
	Cubic
	random *rand.Rand
	now    time.Duration
	// capacity is in requests a second; travel is added to each response, and takes no capacity.
	capacity float64
	travel   func() time.Duration
	freeAt   time.Duration
	replies  []reply

	served, denied int
	limits         []float64
}

type reply struct{ sentAt, at time.Duration }

func newLine(seed uint64, capacity float64) *line {
	return &line{random: rand.New(rand.NewPCG(seed, 0)), capacity: capacity, travel: func() time.Duration { return ms }}
}

func (l *line) send() {
	if !l.Allow(l.now) {
		l.denied++
		return
	}
	l.freeAt = max(l.freeAt, l.now) + time.Duration(l.random.ExpFloat64()/l.capacity*1e9)
	r := reply{l.now, l.freeAt + l.travel()}
	i, _ := slices.BinarySearchFunc(l.replies, r, func(a, b reply) int { return int(a.at - b.at) })
	l.replies = slices.Insert(l.replies, i, r)
}

// run calls demand at each step, and counts afresh what becomes of the requests.
func (l *line) run(d time.Duration, demand func()) {
	l.served = 0
	l.denied = 0
	l.limits = nil
	for end := l.now + d; l.now < end; l.now += ms / 10 {
		demand()
		for len(l.replies) > 0 && l.replies[0].at <= l.now {
			l.served++
			l.Replied(l.replies[0].sentAt, 0, l.now)
			l.replies = l.replies[1:]
		}
		if limit, limited := l.Limit(l.now); limited {
			l.limits = append(l.limits, limit)
		}
	}
}

func (l *line) offer(perSecond float64, d time.Duration) {
	l.run(d, func() {
		if l.random.Float64() < perSecond/10_000 {
			l.send()
		}
	})
}

func TestCurveIsThePapers(t *testing.T) {
	const R0 = 20 // at which the saddle is 100 ms away
	for ΔT, want := range map[time.Duration]float64{0: 16, 100 * ms: 20, 200 * ms: 24} {
		if got := curve(ΔT, R0); math.Abs(got-want) > 1e-6 {
			t.Errorf("after %v: got %v, want %v", ΔT, got, want)
		}
	}
}

func TestLimitFindsTheCapacityAndLiftsWhenItReturns(t *testing.T) {
	for seed := range uint64(10) {
		for _, capacity := range []float64{500, 5000} {
			l := newLine(seed, capacity)
			l.offer(0.7*capacity, time.Second)
			l.capacity = capacity / 5
			l.offer(0.7*capacity, 5*time.Second)
			l.offer(0.7*capacity, 10*time.Second)
			slices.Sort(l.limits)
			if median := l.limits[len(l.limits)/2] / l.capacity; median < 0.7 || median > 1.3 {
				t.Errorf("seed %d: the median limit is %.2f of a capacity of %v/s", seed, median, l.capacity)
			}
			if used := float64(l.served) / 10 / l.capacity; used < 0.9 {
				t.Errorf("seed %d: only %.2f of a capacity of %v/s is used", seed, used, l.capacity)
			}
			l.capacity = capacity
			l.offer(0.7*capacity, 2*time.Second)
			l.offer(0.7*capacity, time.Second)
			if l.denied > 0 {
				t.Errorf("seed %d: %d requests were denied 2 s after a capacity of %v/s returned",
					seed, l.denied, capacity)
			}
		}
	}
}

func TestHealthyReplicaIsNeverLimited(t *testing.T) {
	for name, load := range map[string]func(*line){
		"steady load": func(l *line) { l.offer(4000, 10*time.Second) },
		"a burst after idle time": func(l *line) {
			l.offer(0, time.Minute)
			for range 5000 {
				l.send()
			}
			l.offer(1000, 3*time.Second)
		},
		"a closed loop": func(l *line) {
			l.run(10*time.Second, func() {
				for range 1000 - len(l.replies) {
					l.send()
				}
			})
		},
		"a pause": func(l *line) {
			l.freeAt = l.now + 500*ms
			l.offer(2000, 3*time.Second)
		},
		"a host that is starved for moments": func(l *line) {
			l.run(10*time.Second, func() {
				l.capacity = 5000
				if l.now%time.Second < 80*ms { // which queues 160 ms of work
					l.capacity = 500
				}
				if l.random.Float64() < 0.1 {
					l.send()
				}
			})
		},
		"work that becomes slow": func(l *line) {
			l.travel = func() time.Duration { return 150*ms + time.Duration(l.random.Int64N(int64(20*ms))) }
			l.offer(1000, 10*time.Second)
		},
		"slow queries among fast ones": func(l *line) {
			l.travel = func() time.Duration { return []time.Duration{ms, 2 * time.Second}[l.random.IntN(2)] }
			l.offer(1000, 10*time.Second)
		},
	} {
		for seed := range uint64(5) {
			l := newLine(seed, 5000)
			l.offer(100, time.Second)
			load(l)
			if len(l.limits) > 0 {
				limitedFor := time.Duration(len(l.limits)) * ms / 10
				t.Errorf("%s, seed %d: limited for %v, with %d denied", name, seed, limitedFor, l.denied)
			}
		}
	}
}

func TestLimitDoesNotOutlastIdleTime(t *testing.T) {
	l := newLine(1, 500)
	l.offer(2000, 3*time.Second)
	if l.denied == 0 {
		t.Fatal("the overload was not limited")
	}
	l.offer(0, 5*time.Second)
	for range 1000 {
		l.send()
	}
	if l.denied > 0 {
		t.Errorf("%d requests of a later burst were denied", l.denied)
	}
}

func TestOddLateRepliesKeepNoLimitAlive(t *testing.T) {
	l := newLine(1, 500)
	l.offer(2000, 2*time.Second)
	if l.denied == 0 {
		t.Fatal("the overload was not limited")
	}
	l.capacity = 5000
	l.travel = func() time.Duration {
		if l.random.IntN(50) == 0 {
			return 100 * ms
		}
		return ms
	}
	l.offer(400, 3*time.Second)
	l.offer(400, 3*time.Second)
	if len(l.limits) > 0 {
		t.Errorf("limited for %v", time.Duration(len(l.limits))*ms/10)
	}
}
