// Package gunzip reads gzip (RFC 1952) and the deflate in it (RFC 1951). Inflating is
// most of the time that an import takes, and the Go libraries take their input a
// byte at a time, so as never to read past a stream. This takes it by the word.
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

// Reader reads any number of members, and the padding that tape-minded tools put after the last.
type Reader struct {
	input
	// step does the next part of the work, and chooses the one after it.
	step func(*Reader) error
	err  error

	// out[read:written] waits for Read, and matches may reach back to floor.
	out                  [outSize + outSlack]byte
	floor, read, written int
	sum, size            uint32

	last, fixed        bool
	stored             int
	lengths, distances table
}

// NewReader takes all of source.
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
			r.err, r.written = r.cutOff(), r.read // what the step made of the padding means nothing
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
		r.skip(2) // it covers nothing that is used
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
