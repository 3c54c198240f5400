// Package applog stores what an app writes to stdout and stderr, byte for byte.
//
// A log is a sequence of records. Each has a header, with its kind in one byte, its time as eight
// bytes of nanoseconds and its length as four, followed by its data. When the file is full it is
// renamed to NAME.1, which replaces the file before it.
package applog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"
)

// Dir holds the logs in a container. It is beside the journal, because that directory stays
// writable under --read-only, and is left out of a diff, a commit and an apply.
const Dir = "/var/log/journal/sdme-apps"

// FileSize is the size at which a file is full. So at least this much of the latest output is kept.
const FileSize = 32 << 20

const (
	headerSize = 13
	maxData    = 1 << 20
)

// Kind says what a record holds.
type Kind byte

// A Notice is a line from sdme, such as the reason for a restart.
const (
	Stdout Kind = 1 + iota
	Stderr
	Notice
	// continued starts each file but the first.
	continued
)

// Record is one write.
type Record struct {
	Kind Kind
	Time time.Time
	Data []byte
}

// Path is the current file of an app's log in its container.
func Path(app string) string { return Dir + "/" + app + ".log" }

// Writer appends to a log. It never fails, because a full disk must not stop an app.
type Writer struct {
	mu         sync.Mutex
	path       string
	file       *os.File
	size, full int64
	// lost counts the bytes that could not be stored since the last record.
	lost int
}

// NewWriter returns a writer for the log at path, which is rotated when it has full bytes.
func NewWriter(path string, full int64) *Writer { return &Writer{path: path, full: full} }

// Add appends a record.
func (w *Writer) Add(kind Kind, data []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.lost > 0 && w.append(Notice, fmt.Appendf(nil, "%d bytes of output could not be stored\n", w.lost)) == nil {
		w.lost = 0
	}
	for part := range slices.Chunk(data, maxData) {
		if w.lost > 0 || w.append(kind, part) != nil {
			w.lost += len(part)
		}
	}
}

func (w *Writer) append(kind Kind, data []byte) error {
	if w.file == nil {
		if err := w.open(); err != nil {
			return err
		}
	}
	if w.size >= w.full {
		if err := os.Rename(w.path, w.path+".1"); err != nil {
			return err
		}
		w.file.Close()
		w.file = nil
		return w.append(kind, data)
	}
	record := binary.BigEndian.AppendUint64([]byte{byte(kind)}, uint64(time.Now().UnixNano()))
	record = append(binary.BigEndian.AppendUint32(record, uint32(len(data))), data...)
	if _, err := w.file.WriteAt(record, w.size); err != nil {
		return errors.Join(err, w.file.Truncate(w.size))
	}
	w.size += int64(len(record))
	return nil
}

// open finds the end of the last whole record. A kill or a power cut may have left part of another.
func (w *Writer) open() error {
	if err := os.MkdirAll(filepath.Dir(w.path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(w.path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	w.size = readFile(file, 0, func(Record) {})
	if err := file.Truncate(w.size); err != nil {
		file.Close()
		return err
	}
	w.file = file
	if _, err := os.Stat(w.path + ".1"); err == nil && w.size == 0 {
		return w.append(continued, nil)
	}
	return nil
}
