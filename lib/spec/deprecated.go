package spec

// Deprecated: Use Strings.
func (l *Limits) Spell() (memory, cpus, weight, disk string) { return l.Strings() }
