package applog

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"sdme/lib/tree"
)

// readFile passes on each whole record from an offset, and returns the offset after the last one.
func readFile(file *os.File, offset int64, visit func(Record)) int64 {
	in := bufio.NewReaderSize(io.NewSectionReader(file, offset, 4*FileSize), 64<<10)
	for header := make([]byte, headerSize); ; {
		if _, err := io.ReadFull(in, header); err != nil {
			return offset
		}
		kind, length := Kind(header[0]), binary.BigEndian.Uint32(header[9:])
		if kind < Stdout || kind > continued || length > maxData {
			return offset
		}
		data := make([]byte, length)
		if _, err := io.ReadFull(in, data); err != nil {
			return offset
		}
		visit(Record{kind, time.Unix(0, int64(binary.BigEndian.Uint64(header[1:]))), data})
		offset += headerSize + int64(length)
	}
}

// Reader reads a log that may still be growing.
type Reader struct {
	root *tree.Root
	path string
	// file is the last one that was read, up to offset.
	file   *os.File
	offset int64
}

// NewReader returns a reader for the log at a path in a root.
func NewReader(root *tree.Root, path string) *Reader { return &Reader{root: root, path: path} }

// Close releases the reader.
func (r *Reader) Close() { r.file.Close() }

// Read returns the records that have been added since the last call. Where older output is gone, there
// is a Notice.
func (r *Reader) Read() (records []Record) {
	previous, current := r.openBoth()
	// A file follows without a gap if the one before it was read.
	unbroken := false
	visit := func(record Record) {
		switch {
		case record.Kind != continued:
			records = append(records, record)
		case !unbroken:
			record.Kind = Notice
			record.Data = fmt.Appendf(nil, "earlier output was dropped; a log keeps at least its last %d MiB\n",
				FileSize>>20)
			records = append(records, record)
		}
	}
	files := []*os.File{previous, current}
	if r.file != nil {
		unbroken = true
		r.offset = readFile(r.file, r.offset, visit)
		at := slices.IndexFunc(files, func(f *os.File) bool { return sameFile(f, r.file) })
		for _, read := range files[:at+1] {
			read.Close()
		}
		files, unbroken = files[at+1:], at >= 0
	}
	for _, file := range files {
		if file != nil {
			r.file.Close()
			r.file, r.offset, unbroken = file, readFile(file, 0, visit), true
		}
	}
	return records
}

// openBoth opens the two files as they were at one moment. One that is missing is nil.
func (r *Reader) openBoth() (previous, current *os.File) {
	for {
		previous, _ = r.root.OpenRegular(r.path + ".1")
		current, _ = r.root.OpenRegular(r.path)
		again, _ := r.root.OpenRegular(r.path + ".1")
		unchanged := previous == nil && again == nil || sameFile(previous, again)
		if again.Close(); unchanged {
			return previous, current
		}
		previous.Close()
		current.Close()
	}
}

func sameFile(a, b *os.File) bool {
	first, err1 := a.Stat()
	second, err2 := b.Stat()
	return err1 == nil && err2 == nil && os.SameFile(first, second)
}

// LastLines returns the records that hold the last n lines of output.
func LastLines(records []Record, n int) []Record {
	if n == 0 {
		return nil
	}
	last := true
	for i, record := range slices.Backward(records) {
		if record.Kind == Notice {
			continue
		}
		for at, b := range slices.Backward(record.Data) {
			if b == '\n' && !last {
				if n--; n == 0 {
					record.Data = record.Data[at+1:]
					return append([]Record{record}, records[i+1:]...)
				}
			}
			last = false
		}
	}
	return records
}
