package datadir

// Notes receives the warnings and debug messages for the user.
type Notes interface {
	Warnf(format string, args ...any)
	Debugf(format string, args ...any)
}
