package archive

import (
	"context"
	"io"
)

const chunkSize, chunksAhead = 512 << 10, 8

type chunk struct {
	data []byte
	err  error
}

// ahead is a reader whose buffer is filled by another goroutine.
type ahead struct {
	ctx     context.Context
	full    chan chunk
	free    chan []byte
	current chunk
	read    int
}

// readAhead opens a reader on a goroutine of its own, and reads it until ctx ends.
func readAhead(ctx context.Context, open func() (io.Reader, func())) io.Reader {
	a := &ahead{ctx: ctx, full: make(chan chunk, chunksAhead), free: make(chan []byte, chunksAhead)}
	for range chunksAhead {
		a.free <- nil
	}
	go func() {
		source, release := open()
		defer release()
		for c := (chunk{}); c.err == nil; a.full <- c {
			select {
			case <-ctx.Done():
				return
			case c.data = <-a.free:
			}
			if c.data == nil {
				c.data = make([]byte, chunkSize)
			}
			// Small reads are combined, but only briefly, so that a slow source does not appear stuck.
			n := 0
			for n < chunkSize/4 && c.err == nil {
				var more int
				more, c.err = source.Read(c.data[n:chunkSize])
				n += more
			}
			c.data = c.data[:n]
		}
	}()
	return a
}

func (a *ahead) Read(p []byte) (int, error) {
	for a.read == len(a.current.data) {
		if a.current.err != nil {
			return 0, a.current.err
		}
		if a.current.data != nil {
			a.free <- a.current.data
		}
		a.read = 0
		select {
		case <-a.ctx.Done():
			a.current = chunk{err: context.Cause(a.ctx)}
		case a.current = <-a.full:
		}
	}
	n := copy(p, a.current.data[a.read:])
	a.read += n
	return n, nil
}
