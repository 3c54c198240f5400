// Package fault gives an error the two things a command line needs from it: the
// next step for the user, and an exit code.
package fault

import (
	"errors"
	"fmt"
)

// Exit codes, besides 0 and 128+N for signal N.
const (
	Failure       = 1
	WrongUsage    = 2
	OwnFailure    = 125 // sdme failed in a verb that returns a command's code
	NotExecutable = 126
	NotFound      = 127
)

// Error is an error with a hint, an exit code, or both.
type Error struct {
	err  error
	hint string
	code int
}

// Errorf is like fmt.Errorf, but returns an error that can be given a Hint or a Code.
func Errorf(format string, args ...any) *Error {
	return &Error{err: fmt.Errorf(format, args...)}
}

// Usagef returns an error for a command line that is wrong on any machine. It has exit code 2.
func Usagef(format string, args ...any) *Error {
	return Errorf(format, args...).Code(WrongUsage)
}

// Hint sets what the user can do next.
func (e *Error) Hint(format string, args ...any) *Error {
	e.hint = fmt.Sprintf(format, args...)
	return e
}

// Code sets the exit code.
func (e *Error) Code(code int) *Error {
	e.code = code
	return e
}

func (e *Error) Error() string { return e.err.Error() }
func (e *Error) Unwrap() error { return e.err }

// Explain returns the outermost hint and exit code in err's chain. Either is
// zero when there is none.
func Explain(err error) (hint string, code int) {
	var e *Error
	for errors.As(err, &e) {
		if hint == "" {
			hint = e.hint
		}
		if code == 0 {
			code = e.code
		}
		err = e.err
	}
	return hint, code
}

// Exit ends a verb with an exit code and no message, because everything has been reported already.
type Exit int

func (e Exit) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

// Status is nil for code 0, and an Exit otherwise.
func Status(code int) error {
	if code == 0 {
		return nil
	}
	return Exit(code)
}

// Signal is the cause of a context that a signal cancelled.
type Signal int

func (s Signal) Error() string { return "interrupted" }
