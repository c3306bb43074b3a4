package placement

import "math/bits"

// crowd is up to 64 client locations, each a bit, so that the search follows them all with a few instructions.
type crowd struct {
	shares []float64
	// reaching has, for each place, the clients that it can answer in time.
	reaching []uint64
}

// weigh returns the share of the traffic that some clients have together.
func (c *crowd) weigh(clients uint64) (share float64) {
	for ; clients != 0; clients &= clients - 1 {
		share += c.shares[bits.TrailingZeros64(clients)]
	}
	return share
}

// margins is a number for each client of a crowd: word k has the clients whose number is at least k.
// The last word is empty.
type margins []uint64

// set raises the numbers of some clients to n.
func (m margins) set(clients uint64, n int) {
	for k := 0; k <= n; k++ {
		m[k] |= clients
	}
}

// lower takes one from the numbers of some clients.
func (m margins) lower(clients uint64) {
	for k := 0; k+1 < len(m) && m[k]&clients != 0; k++ {
		m[k] = m[k]&^clients | m[k+1]&clients
	}
}

// slack is by how many replicas each client of a crowd could exceed its quorum. There are two limits to that.
type slack struct {
	// supply holds if every place in its reach were chosen, and falls when one is refused.
	supply margins
	// room holds if every replica to come were in its reach, and falls when one is chosen elsewhere.
	room margins
}

// atLeast returns the clients with a slack of k or more.
func (s *slack) atLeast(k int) uint64 { return s.supply[k] & s.room[k] }

// tight returns the clients that can have a quorum, but with no replica to spare.
func (s *slack) tight() uint64 { return s.atLeast(0) &^ s.atLeast(1) }

// short returns the clients that can no longer have a quorum if these places fail.
func (s *slack) short(c *crowd, failed []int, states []state) uint64 {
	left := make(margins, 0, 8)
	for k := range len(failed) + 1 {
		left = append(left, s.atLeast(k))
	}
	left = append(left, 0)
	for _, place := range failed {
		if states[place] == isChosen {
			left.lower(c.reaching[place])
		}
	}
	return ^left[0]
}
