package datadir

// Notes takes what the user should hear of along the way.
type Notes interface {
	Warnf(format string, args ...any)
	Debugf(format string, args ...any)
}
