package text

import (
	"slices"
	"sync"
)

// Tail is a writer that keeps only the end of what is written to it, so that a program that sdme
// runs cannot fill its memory. It is safe for concurrent use.
type Tail struct {
	// Limit is the number of bytes to keep.
	Limit int

	mu   sync.Mutex
	kept []byte
}

func (t *Tail) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.kept = append(t.kept, p...)
	t.kept = slices.Clone(t.kept[max(0, len(t.kept)-t.Limit):])
	return len(p), nil
}

func (t *Tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.kept)
}
