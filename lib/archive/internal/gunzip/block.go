package gunzip

import (
	"bytes"
	"encoding/binary"
	"slices"
)

// block reads the header of a deflate block.
func (r *Reader) block() error {
	if r.last {
		return r.trailer()
	}
	r.last, r.step = r.take(1) == 1, (*Reader).symbols
	switch r.take(2) {
	case 0:
		r.align()
		if r.stored, r.step = int(r.take(16)), (*Reader).plain; r.stored == int(r.take(16)^0xffff) {
			return nil
		}
	case 1:
		if !r.fixed {
			run := func(length byte, n int) []byte { return bytes.Repeat([]byte{length}, n) }
			r.fixed = r.useCodes(slices.Concat(run(8, 144), run(9, 112), run(7, 24), run(8, 8)), run(5, 32))
		}
		return nil
	case 2:
		if r.fixed = false; r.readCodes() {
			return nil
		}
	}
	return errCorrupt
}

func (r *Reader) useCodes(lengths, distances []uint8) bool {
	return r.lengths.build(lengths, lengthBits, lengthMeaning) &&
		r.distances.build(distances, distanceBits, distanceMeaning)
}

// readCodes reads a block's dynamic Huffman codes, whose lengths are themselves Huffman-coded.
func (r *Reader) readCodes() bool {
	symbols, distances, given := int(r.take(5))+257, int(r.take(5))+1, r.take(4)+4
	var inner [19]uint8
	for _, symbol := range []int{16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15}[:given] {
		inner[symbol] = uint8(r.take(3))
	}
	if symbols > 286 || distances > 30 || !r.lengths.build(inner[:], codeBits, lengthMeaning) {
		return false
	}
	lengths := make([]uint8, 0, 512)
	for len(lengths) < symbols+distances {
		e := r.lengths[r.peek(codeBits)]
		r.bit += int(e & 0xff)
		length, times := uint8(e>>16), uint32(1)
		switch {
		case e == invalid || length == 16 && len(lengths) == 0:
			return false
		case length == 16:
			length, times = lengths[len(lengths)-1], r.take(2)+3
		case length == 17:
			length, times = 0, r.take(3)+3
		case length == 18:
			length, times = 0, r.take(7)+11
		}
		for range times {
			lengths = append(lengths, length)
		}
	}
	return len(lengths) == symbols+distances && r.useCodes(lengths[:symbols], lengths[symbols:])
}

// plain copies from a block that is not compressed.
func (r *Reader) plain() error {
	if r.stored == 0 {
		return r.block()
	}
	r.fill()
	at := r.bit / 8
	n := copy(r.out[r.written:outSize], r.in[at:][:min(r.stored, max(r.end-at, 1))])
	r.bit, r.written, r.stored = r.bit+8*n, r.written+n, r.stored-n
	return nil
}

// symbols inflates until the block ends, the buffered input runs out, or the output is full. The masks
// on its indexes change no value, but let the compiler omit bounds checks.
func (r *Reader) symbols() (err error) {
	r.fill()
	bit, to, last := uint(r.bit), uint(r.written), uint(8*(r.end-margin)+7)
	if r.ended != nil {
		last = uint(8 * r.end)
	}
	for bit <= last && to < outSize {
		// This loads at least 57 bits, and a length with its distance needs at most 48.
		word := binary.LittleEndian.Uint64(r.in[bit/8%inSize:]) >> (bit % 8)
		e := r.lengths[word%(1<<lengthBits)]
		if e&literal != 0 {
			r.out[to] = byte(e >> 16)
			bit, to, word = bit+uint(e&63), to+1, word>>(e&63)
			if e = r.lengths[word%(1<<lengthBits)]; e&literal == 0 {
				continue
			}
			r.out[to] = byte(e >> 16)
			bit, to, word = bit+uint(e&63), to+1, word>>(e&63)
			if e = r.lengths[word%(1<<lengthBits)]; e&literal != 0 {
				r.out[to] = byte(e >> 16)
				bit, to = bit+uint(e&63), to+1
			}
			continue
		}
		if e&(longer|endOfBlock|invalid) != 0 {
			if e&longer != 0 {
				e = r.lengths[(uint64(e>>16)+word%(1<<maxCodeBits)>>lengthBits)%tableSize]
			}
			if e&literal != 0 {
				r.out[to] = byte(e >> 16)
				bit, to = bit+uint(e&63), to+1
				continue
			} else if e&(endOfBlock|invalid) != 0 {
				if bit, r.step = bit+uint(e&63), (*Reader).block; e&invalid != 0 {
					err = errCorrupt
				}
				break
			}
		}
		length := e.value(word)
		bit, word = bit+uint(e&63), word>>(e&63)
		if e = r.distances[word%(1<<distanceBits)]; e&longer != 0 {
			e = r.distances[(uint64(e>>16)+word%(1<<maxCodeBits)>>distanceBits)%tableSize]
		}
		distance := e.value(word)
		if bit += uint(e & 63); e&invalid != 0 || distance > to-uint(r.floor) {
			err = errCorrupt
			break
		}
		from, end := (to-distance)%outSize, to+length
		if distance >= 16 {
			*(*[16]byte)(r.out[to:]) = *(*[16]byte)(r.out[from:])
			for to+16 < end {
				to, from = to+16, from+16
				*(*[16]byte)(r.out[to:]) = *(*[16]byte)(r.out[from:])
			}
		} else {
			// The match overlaps itself. Its start may be copied again once it is there, in ever longer steps.
			for to < end {
				to += uint(copy(r.out[to:end], r.out[from:to]))
			}
		}
		to = end
	}
	r.bit, r.written = int(bit), int(to)
	return err
}

// value decodes a length or a distance from the word that starts with its code.
func (e entry) value(word uint64) uint {
	return uint(e>>16) + uint(word&(1<<(e&63)-1)>>(e>>8&15))
}
