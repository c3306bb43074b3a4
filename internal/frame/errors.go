package frame

import "fmt"

// Code is the code of an ERROR. Drivers decide from it whether to retry or to disconnect.
type Code int

// The error codes.
const (
	ServerError     Code = 0x0000
	ProtocolError   Code = 0x000A
	BadCredentials  Code = 0x0100
	Unavailable     Code = 0x1000
	Overloaded      Code = 0x1001
	IsBootstrapping Code = 0x1002
	TruncateError   Code = 0x1003
	WriteTimeout    Code = 0x1100
	ReadTimeout     Code = 0x1200
	ReadFailure     Code = 0x1300
	FunctionFailure Code = 0x1400
	WriteFailure    Code = 0x1500
	CDCWriteFailure Code = 0x1600
	CASWriteUnknown Code = 0x1700
	SyntaxError     Code = 0x2000
	Unauthorized    Code = 0x2100
	Invalid         Code = 0x2200
	Unprepared      Code = 0x2500
)

// Error is the content of an ERROR frame.
type Error struct {
	Code    Code
	Message string
	// Detail holds the fields that follow the message for this code, still encoded.
	Detail []byte
}

// Errorf returns an error of a code that has no further fields.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// NewUnavailable says that no replica was alive, so nothing was applied.
func NewUnavailable(message string, level Consistency) *Error {
	return &Error{Unavailable, message, Builder(nil).Short(int(level)).Int(1).Int(0)}
}

// NewReadTimeout says that no replica answered a read.
func NewReadTimeout(message string, level Consistency) *Error {
	return &Error{ReadTimeout, message, Builder(nil).Short(int(level)).Int(0).Int(1).Byte(0)}
}

// NewWriteTimeout says that a write may or may not have been applied. Its write type is SIMPLE,
// which no driver's default policy retries.
func NewWriteTimeout(message string, level Consistency) *Error {
	return &Error{WriteTimeout, message, Builder(nil).Short(int(level)).Int(0).Int(1).Text("SIMPLE")}
}

// NewUnprepared asks the driver to prepare a statement again.
func NewUnprepared(id []byte) *Error {
	return &Error{Unprepared, fmt.Sprintf("Prepared query with ID %x not found", id), Builder(nil).ShortBytes(id)}
}

// Err returns the error that the frame carries, or nil if it is no ERROR. It borrows nothing.
func (f Frame) Err() *Error {
	if f.Op() != OpError {
		return nil
	}
	d := f.Message()
	return &Error{Code(d.Int()), string(d.ShortBytes()), append([]byte(nil), d.rest...)}
}

func (e *Error) Error() string { return e.Message }

// UnpreparedID returns the id that an Unprepared error names.
func (e *Error) UnpreparedID() []byte {
	d := Decoder{rest: e.Detail}
	return d.ShortBytes()
}

// Frame encodes the error as a response.
func (e *Error) Frame(v Version) Frame {
	return New(v|Response, OpError).Int(int(e.Code)).Text(e.Message).Raw(e.Detail).Frame()
}
