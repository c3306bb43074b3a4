package kvtable

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/statement"
	"github.com/manx-proxy/manx/keyvalue"
)

// execute returns a statement's result, and the address of the node that answered. An error that leaves it
// open whether the statement ran wraps inDoubt.
func execute(s *statement.Own, binding statement.Binding, inDoubt error) (_ frame.Frame, replica string, _ error) {
	reply, err := s.Execute(binding)
	if errors.Is(err, statement.ErrShed) {
		return nil, "", fmt.Errorf("%w: %w", keyvalue.ErrBusy, err)
	}
	if err != nil {
		return nil, "", fmt.Errorf("%w: %w", keyvalue.ErrUnavailable, err)
	}
	if reply.From != nil {
		replica = reply.From.Address()
	}
	if refusal := reply.Frame.Err(); refusal != nil {
		return nil, replica, fmt.Errorf("%w: %w", kindOf(refusal, inDoubt), refusal)
	}
	return reply.Frame, replica, nil
}

// query is execute for a statement that gives rows.
func query(s *statement.Own, binding statement.Binding, inDoubt error) (rows [][][]byte, replica string, _ error) {
	result, replica, err := execute(s, binding, inDoubt)
	if err != nil {
		return nil, replica, err
	}
	rows, err = frame.ParseRows(result)
	if err != nil {
		return nil, replica, errors.Join(keyvalue.ErrUnavailable, err)
	}
	return rows, replica, nil
}

// tooLargeMessages start the Invalid errors by which Cassandra 4.1 and 5.0 refuse a write for its size.
var tooLargeMessages = []string{
	"Rejected an oversized mutation", // max_mutation_size
	"Request is too big",             // native_transport_max_frame_size
	"CQL Message of size",            // native_transport_max_message_size
	"Guardrail column_value_size violated",
}

func isTooLarge(refusal *frame.Error) bool {
	startsMessage := func(prefix string) bool { return strings.HasPrefix(refusal.Message, prefix) }
	return slices.ContainsFunc(tooLargeMessages, startsMessage)
}

func kindOf(refusal *frame.Error, inDoubt error) error {
	switch refusal.Code {
	case frame.Unauthorized:
		return keyvalue.ErrForbidden
	case frame.Invalid:
		if isTooLarge(refusal) {
			return keyvalue.ErrTooLarge
		}
		return keyvalue.ErrInvalid
	case frame.Overloaded:
		return keyvalue.ErrBusy
	case frame.Unavailable, frame.IsBootstrapping:
		return keyvalue.ErrUnavailable
	default:
		return inDoubt
	}
}
