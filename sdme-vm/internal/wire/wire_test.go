package wire

import (
	"bytes"
	"testing"
)

// What is received as a frame is sent as the same bytes.
func FuzzFrames(f *testing.F) {
	f.Add([]byte("\x05\x00\x00\x00\x02hi\x01\x00\x00\x00\x00\x07\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		var again bytes.Buffer
		from, to := Port{ReadWriter: bytes.NewBuffer(stream)}, Port{ReadWriter: &again}
		for kind, data, err := from.Receive(); err == nil; kind, data, err = from.Receive() {
			if err := to.Send(kind, data); err != nil || !bytes.HasPrefix(stream, again.Bytes()) {
				t.Fatalf("%q became %q (%v)", stream, &again, err)
			}
		}
	})
}
