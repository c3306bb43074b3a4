package kvtable

import (
	"errors"
	"fmt"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/statement"
	"github.com/manx-proxy/manx/keyvalue"
)

// execute returns a statement's result, and the address of the node that answered. An error that leaves it
// open whether the statement ran wraps inDoubt.
func execute(s *statement.Own, binding statement.Binding, inDoubt error) (_ frame.Frame, replica string, _ error) {
	reply, err := s.Execute(binding)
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

func kindOf(refusal *frame.Error, inDoubt error) error {
	switch refusal.Code {
	case frame.Unauthorized:
		return keyvalue.ErrForbidden
	case frame.Invalid:
		return keyvalue.ErrInvalid
	case frame.Overloaded:
		return keyvalue.ErrBusy
	case frame.Unavailable, frame.IsBootstrapping:
		return keyvalue.ErrUnavailable
	default:
		return inDoubt
	}
}
