package ratelimit

import "time"

const (
	// tolerance is how much longer than usual a reply may take without being late.
	tolerance = 20 * time.Millisecond
	// A look at a run of late replies takes this many of them, and at least the hysteresis time.
	repliesPerLook = 8
	// A first cut takes a run of this length. On a starved host, every replica falls behind for a moment now and then.
	firstCutAfter = 250 * time.Millisecond
	// A delay that stays level for its own length, and this much more, is the new usual.
	steadyFor = 500 * time.Millisecond
)

type verdict uint8

const (
	onTime verdict = iota
	late
	fallingBehind
)

// watch decides whether a replica is falling behind. The evidence is a queue that stands and grows:
// every reply is late, the least of their delays rises, and this client's requests pile up.
// A slow query, a pause, a burst, a distant replica and a closed loop each lack one of these.
type watch struct {
	outstanding int
	// usual is the delay without a queue.
	usual      time.Duration
	usualKnown bool
	// Replies to requests from before cutAt say nothing of the rate since.
	cutAt time.Duration
	// cutInVain is set from a cut for a level delay until the delay falls.
	cutInVain bool

	// run counts the current run of late replies, and look those since the last look at it.
	run, look tally
	// mark is what later looks are compared with. Its delay is zero before the first.
	mark struct {
		at, delay   time.Duration
		outstanding int
	}
}

type tally struct {
	since   time.Duration
	replies int
	least   time.Duration
}

func (t *tally) add(delay, now time.Duration) {
	if t.replies == 0 {
		t.since = now
		t.least = delay
	}
	t.replies++
	t.least = min(t.least, delay)
}

// observe takes one reply's delay. With the verdict fallingBehind comes the receiving rate.
func (w *watch) observe(sentAt, delay, now time.Duration, limited bool) (_ verdict, rrate float64) {
	if !w.usualKnown || delay < w.usual {
		w.usual = max(delay, 0)
		w.usualKnown = true
	}
	if delay <= w.usual+tolerance {
		w.endRun()
		w.cutInVain = false
		return onTime, 0
	}
	if sentAt < w.cutAt {
		return late, 0
	}
	w.run.add(delay, now)
	w.look.add(delay, now)
	if w.look.replies < repliesPerLook || now-w.look.since < hysteresis || !w.callsForCut(now, limited) {
		return late, 0
	}
	rrate = float64(w.run.replies-1) * float64(δ) / float64(now-w.run.since)
	w.endRun()
	w.cutAt = now
	w.usual /= 2 // in case a level queue was once taken for the usual delay
	return fallingBehind, rrate
}

// callsForCut compares the latest late replies with the mark, and reports whether the rate should be cut.
func (w *watch) callsForCut(now time.Duration, limited bool) bool {
	delay := w.look.least
	mark := &w.mark
	w.look = tally{}
	noise := tolerance/4 + mark.delay/10
	queueGrows := delay > mark.delay+2*noise
	requestsPileUp := w.outstanding > mark.outstanding+mark.outstanding/4+4
	switch {
	case mark.delay == 0, delay < mark.delay-noise:
		w.cutInVain = w.cutInVain && mark.delay == 0
		mark.at = now
		mark.delay = delay
		mark.outstanding = w.outstanding
	case queueGrows && requestsPileUp:
		return limited || now-w.run.since >= firstCutAfter
	case now-mark.at < steadyFor+mark.delay: // too soon to call the delay level
	case limited && !w.cutInVain:
		w.cutInVain = true // the limit may sit just at the capacity, where a queue never drains
		return true
	case delay < mark.delay+noise:
		w.usual = delay // the work has become slower, or the client waits for its replies
	}
	return false
}

func (w *watch) endRun() {
	w.run = tally{}
	w.look = tally{}
	w.mark.delay = 0
}
