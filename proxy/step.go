package proxy

// step is a decision, to be carried out without the lock. The zero value does nothing.
type step struct {
	Attempt
	action  action
	answer  answer
	failure Failure
}

type action uint8

const (
	send action = iota + 1
	reply
	fail
)

func (s *step) run(b *Batch) {
	switch s.action {
	case send:
		s.call.request.Send(s.Attempt, b)
	case reply:
		s.answer.deliver(s.call.request, s.replica, b)
		s.call.drop()
	case fail:
		s.call.request.Fail(s.failure, b)
		s.call.drop()
	}
}
