package relay

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"sync"
	"time"

	"sdme/lib/gateway"
)

const (
	// maxEntries bounds each kind of entry separately, so that a flood of refusals or lookups cannot
	// hide a connection that was made.
	maxEntries = 1000
	saveAfter  = 500 * time.Millisecond
)

// logbook counts what the container has asked for, and keeps that in a file.
type logbook struct {
	file *os.File

	mu      sync.Mutex
	entries []gateway.Connection
	// places has the index of each entry, by the entry without its count.
	places map[gateway.Connection]int
	kinds  map[gateway.Connection]int
	dirty  bool
}

func openLog(file *os.File) *logbook {
	l := &logbook{file: file, places: map[gateway.Connection]int{}, kinds: map[gateway.Connection]int{}}
	earlier, err := gateway.ReadLog(io.NewSectionReader(file, 0, math.MaxInt64))
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	for _, entry := range earlier {
		l.add(entry, entry.Count)
	}
	return l
}

func (l *logbook) add(entry gateway.Connection, count int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	entry.Count = 0
	kind := gateway.Connection{Host: gateway.Others, Protocol: entry.Protocol, Allowed: entry.Allowed}
	if _, known := l.places[entry]; !known && l.kinds[kind] >= maxEntries {
		entry = kind
	}
	if _, known := l.places[entry]; !known {
		l.places[entry], l.entries = len(l.entries), append(l.entries, entry)
		l.kinds[kind]++
	}
	l.entries[l.places[entry]].Count += count
	if !l.dirty {
		l.dirty = true
		time.AfterFunc(saveAfter, l.save)
	}
}

func (l *logbook) list() []gateway.Connection {
	l.mu.Lock()
	defer l.mu.Unlock()
	return append([]gateway.Connection{}, l.entries...)
}

func (l *logbook) save() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.dirty {
		return
	}
	l.dirty = false
	content, err := json.Marshal(l.entries)
	if err == nil {
		_, err = l.file.WriteAt(content, 0)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "cannot write the log:", err)
	}
}
