// Package gunzip reads gzip (RFC 1952) and the deflate stream in it (RFC 1951). Inflating takes most
// of the time of an import. The Go libraries read their input one byte at a time, so that they never
// read past the end of a stream. This package reads a 64-bit word at a time.
package gunzip

import (
	"errors"
	"hash/crc32"
	"io"
)

const (
	inSize, outSize = 1 << 17, 1 << 18
	history         = 1 << 15
	// Words are read past the end of the input, and a match is written past the end of the output.
	inSlack, outSlack = 32, 258 + 16
)

var (
	errHeader   = errors.New("gzip: invalid header")
	errChecksum = errors.New("gzip: invalid checksum")
	errCorrupt  = errors.New("gzip: corrupt data")
)

// Reader reads any number of gzip members, and the zero padding that tape tools add after the last
// one.
type Reader struct {
	input
	// step does the next part of the work, and selects the step that follows it.
	step func(*Reader) error
	err  error

	// out[read:written] has not been returned by Read yet. Matches may refer back as far as floor.
	out                  [outSize + outSlack]byte
	floor, read, written int
	sum, size            uint32

	last, fixed        bool
	stored             int
	lengths, distances table
}

// NewReader returns a Reader that consumes all of source.
func NewReader(source io.Reader) *Reader {
	return &Reader{input: input{source: source}, step: (*Reader).member}
}

func (r *Reader) Read(p []byte) (int, error) {
	for r.read == r.written {
		if r.err != nil {
			return 0, r.err
		}
		if gone := r.written - history; r.written > outSize-history {
			copy(r.out[:history], r.out[gone:])
			r.floor, r.read, r.written = max(r.floor-gone, 0), history, history
		}
		if r.err = r.step(r); r.overrun() {
			r.err, r.written = r.cutOff(), r.read // output decoded from beyond the end of the input is discarded
		}
		r.sum = crc32.Update(r.sum, crc32.IEEETable, r.out[r.read:r.written])
		r.size += uint32(r.written - r.read)
	}
	n := copy(p, r.out[r.read:r.written])
	r.read += n
	return n, nil
}

func (r *Reader) member() error {
	const magic, headerSum, extra, name, comment = 0x088b1f, 2, 4, 8, 16
	if r.take(8) != magic&0xff || r.take(16) != magic>>8 {
		return errHeader
	}
	flags := r.take(8)
	r.skip(6) // the time, the level and the system
	if flags&extra != 0 {
		r.skip(int(r.take(16)))
	}
	for _, text := range []uint32{name, comment} {
		for more := flags&text != 0; more; {
			more = r.take(8) != 0
		}
	}
	if flags&headerSum != 0 {
		r.skip(2) // the header's checksum, which covers no field that is used
	}
	r.floor, r.sum, r.size, r.last, r.step = r.written, 0, 0, false, (*Reader).block
	return nil
}

func (r *Reader) trailer() error {
	r.align()
	if sum, size := r.take(32), r.take(32); sum != r.sum || size != r.size {
		return errChecksum
	}
	r.step = (*Reader).next
	return nil
}

func (r *Reader) next() error {
	if r.peek(8) != 0 {
		return r.member()
	} else if r.ended == nil {
		_, r.ended = io.Copy(io.Discard, r.source)
	}
	if r.ended == nil {
		return io.EOF
	}
	return r.ended
}
