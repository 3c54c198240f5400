package gunzip

import (
	"encoding/binary"
	"io"
)

// input reads bits, lowest first. Past the end of the source it returns zeros, so that the decoder
// need not check each read. overrun reports afterwards whether that happened.
type input struct {
	source io.Reader
	ended  error
	// in[:end] is from the source, and bit is the position in that.
	in       [inSize + inSlack]byte
	bit, end int
}

// margin is more than any one symbol takes, with the word that it is read in.
const margin = 16

func (i *input) overrun() bool { return i.bit > 8*i.end }

func (i *input) cutOff() error {
	if i.ended == io.EOF {
		return io.ErrUnexpectedEOF
	}
	return i.ended
}

// fill makes sure that margin bytes follow the position. At the end of the source they are zeros.
func (i *input) fill() {
	at := i.bit / 8
	if i.ended != nil {
		i.bit = min(i.bit, 8*(i.end+1))
	} else if i.end-at < margin {
		i.bit, i.end = i.bit%8, copy(i.in[:], i.in[at:i.end])
		for i.end < margin && i.ended == nil {
			var n int
			n, i.ended = i.source.Read(i.in[i.end : inSize-margin])
			i.end += n
		}
		clear(i.in[i.end:][:inSlack])
	}
}

func (i *input) peek(bits int) uint32 {
	i.fill()
	return uint32(binary.LittleEndian.Uint64(i.in[i.bit/8:]) >> (i.bit % 8) & (1<<bits - 1))
}

func (i *input) take(bits int) uint32 {
	value := i.peek(bits)
	i.bit += bits
	return value
}

func (i *input) skip(bytes int) {
	for range bytes {
		i.take(8)
	}
}

func (i *input) align() { i.bit += -i.bit & 7 }
